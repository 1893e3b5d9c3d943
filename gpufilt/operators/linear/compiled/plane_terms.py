"""Fits planes for filters of any length, by the terms of kernels/linear/plane_terms.cu.

The terms take much memory and time, so the image is cut into blocks. Those without missing pixels
are skipped.
"""

import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from ....backends.base import temporary_image
from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.flags import may_be_raised, new_flag
from ....backends.compiled.launch import Launch
from ....core.dtypes import FLOAT64
from ....core.image import Array, Border, Source, Target
from ....core.masks import Blend
from ..plane_fit import PlaneFit
from .correlation import correlate_valid_pixels
from .direct import Partial
from .fft_survey import Survey
from .fit_arguments import set_fit

# The longest side of a block's core and its most pixels, unless the reach asks for more.
_SIDE_ON_CPU, _SIDE_ON_GPU = 512, 2048
_SIDE_IN_REACHES = 8
_NEGLIGIBLE_WEIGHT = 1e-11

Region = tuple[slice, ...]
_Apply = Callable[[Source, Target, Survey | None], None]


class TermFilter(NamedTuple):
    """A linear filter, as far as the fit must know it."""

    apply: _Apply
    """Filters a term. Without a survey it takes no transforms."""
    target: Target
    total: float
    moments: Sequence[float]
    """The sum of each weight times its offset, along each axis."""
    gain: float | None
    """The sum of the weights' magnitudes, if the target holds the results of the pixels that have
    no missing neighbour. With None it holds nothing yet."""
    blend: Blend | None = None


def fit_by_terms(
    backend: CompiledBackend,
    source: Source,
    filters: Sequence[TermFilter],
    fit: PlaneFit,
    survey: Survey | None,
) -> None:
    """Give the filters' targets the results that depend on missing pixels, or all their results.

    The source is taken to have some. With its `survey`, the terms may go through transforms.
    """
    cores = list(_cut(backend, source.pixels.shape, fit.reach))
    skips_blocks = len(cores) > 1 and all(one.gain is not None for one in filters)
    for core in cores:
        block = _Block(backend, source, fit, core, survey)
        if skips_blocks and not block.has_missing():
            continue
        window_sums = None
        for one in filters:
            sums = block.sum_under_mask(one)  # first, since transforms need room
            window_sums = window_sums or block.sum_under_window()
            block.join(one, sums | window_sums)


def _cut(backend: CompiledBackend, shape: Sequence[int], reach: Sequence[int]) -> Iterator[Region]:
    """Cut an image into the cores of blocks."""
    longest = _SIDE_ON_GPU if backend.limits.is_gpu else _SIDE_ON_CPU
    side = min(longest, round(longest ** (2 / max(sum(map(bool, reach)), 1))))
    radii = (0,) * (len(shape) - len(reach)) + tuple(reach)
    steps = [
        min(n, max(side, _SIDE_IN_REACHES * r)) if r else 1
        for n, r in zip(shape, radii, strict=True)
    ]
    for axis in reversed(range(len(shape))):  # axes that are not filtered fill the block up
        if not radii[axis]:
            steps[axis] = min(shape[axis], max(longest**2 // math.prod(steps), 1))
    cuts = (
        [slice(at, min(at + step, n)) for at in range(0, n, step)]
        for n, step in zip(shape, steps, strict=True)
    )
    return itertools.product(*cuts)


class _Block:
    """A core of the result, and the region around it that its terms cover.

    The region ends at the image's edges, where a term is extended as the image is. Only a border
    that wraps and does not fold is read beyond them.
    """

    def __init__(
        self,
        backend: CompiledBackend,
        source: Source,
        fit: PlaneFit,
        core: Region,
        survey: Survey | None,
    ) -> None:
        self._ndim = ndim = len(fit.reach)
        self._backend, self._fit, self._core, self._survey = backend, fit, core, survey
        self._source = source.part(core[:-ndim])._replace(work_dtype=FLOAT64)
        self._region = [slice(0, part.stop - part.start) for part in core[:-ndim]]
        self._reads_outside = False
        sizes = source.pixels.shape[-ndim:]
        for part, reach, size, axis in zip(
            core[-ndim:], fit.reach, sizes, fit.axes(source), strict=True
        ):
            start, stop = part.start - reach, part.stop + reach
            self._reads_outside |= start < 0 or stop > size
            is_clipped = source.border.mode != "wrap" or axis.folds
            self._region.append(
                slice(max(start, 0), min(stop, size)) if is_clipped else slice(start, stop)
            )
        self._shape = tuple(part.stop - part.start for part in self._region)
        # The axes along which the plane has a slope, as the kernels number them.
        self._sloped = [axis for axis, reach in enumerate(fit.reach, 3 - ndim) if reach]

    def has_missing(self) -> bool:
        """Return whether a pixel within reach of the core may be missing. A GPU is waited for."""
        if self._reads_outside and self._source.border.is_missing:
            return True
        launch, flag = (
            self._launch("plane_term", self._shape, self._region),
            new_flag(self._backend),
        )
        launch.arguments.missing_found = launch.address(flag)
        launch.run_with_planes("values")
        return may_be_raised(self._backend, flag)

    def sum_under_mask(self, one: TermFilter) -> dict[Any, Array]:
        """Return the filtered terms of the mask, under their names in `PlaneJoin`."""
        view = "valid" if self._source.border.is_missing else "missing"
        terms: dict[Any, tuple[str, tuple[int, ...]]] = {
            "values": ("values", ()),
            "lost": (view, ()),
        }
        terms |= {("lost_first", i): (view, (i,)) for i in self._sloped}
        return {name: self._filtered(one.apply, *term) for name, term in terms.items()}

    def sum_under_window(self) -> dict[Any, Array]:
        """Return the filtered terms of the window, under their names in `PlaneJoin`."""
        terms: dict[Any, tuple[str, tuple[int, ...]]] = {
            "support": ("fitted", ()),
            "level": ("fittedvalues", ()),
        }
        for i in self._sloped:
            terms["first", i], terms["tilt", i] = ("fitted", (i,)), ("fittedvalues", (i,))
            terms |= {("second", 3 * i + j): ("fitted", (i, j)) for j in self._sloped if j >= i}

        def apply(term: Source, target: Target, survey: Survey | None) -> None:
            window, partial = self._fit.window, Partial("values")
            correlate_valid_pixels(self._backend, term, target, window, None, partial, survey)

        return {name: self._filtered(apply, *term) for name, term in terms.items()}

    def join(self, one: TermFilter, sums: dict[Any, Array]) -> None:
        """Write the core of one filter's result."""
        target = one.target.part(self._core)
        launch = self._launch("plane_join", target.pixels.shape, self._core)
        arguments = launch.arguments
        launch.write(arguments.target, target)
        for name, array in sums.items():
            field = (
                getattr(arguments, name)
                if isinstance(name, str)
                else getattr(arguments, name[0])[name[1]]
            )
            launch.point(field, array)
        arguments.holds_kept = self._source.border.is_missing
        arguments.total, arguments.moments = one.total, (0, 0, *one.moments)[-3:]
        if one.gain is not None:
            launch.read(arguments.plain, Source(target.pixels, FLOAT64))
            arguments.negligible = _NEGLIGIBLE_WEIGHT * one.gain
        if one.blend is not None:
            launch.read(arguments.addend, one.blend.addend.part(self._core))
            arguments.gain, arguments.addend_gain = one.blend.gain, one.blend.addend_gain
        launch.run_with_planes("result", "centres", "addends")

    def _filtered(self, apply: _Apply, view: str, factors: tuple[int, ...]) -> Array:
        """Return the core of a filtered term: a view times the places along the axes `factors`."""
        term, filtered = (
            temporary_image(self._backend, self._source, self._shape)[0].pixels for _ in range(2)
        )
        launch = self._launch("plane_term", self._shape, self._region)
        arguments = launch.arguments
        launch.write(arguments.target, Target(term))
        arguments.view = sources.enum("PlaneView")[view]
        arguments.powers = tuple(map(factors.count, range(3)))
        launch.run_with_planes("values", "fit.places")

        border = self._source.border
        outside = border.cval if view == "values" and not border.is_missing else 0.0
        source = Source(term, FLOAT64, Border(border.mode, outside))
        apply(source, Target(filtered), self._survey_of(view, len(factors)))
        pairs = zip(self._core[-self._ndim :], self._region[-self._ndim :], strict=True)
        return filtered[(..., *(slice(a.start - b.start, a.stop - b.start) for a, b in pairs))]

    def _survey_of(self, view: str, degree: int) -> Survey | None:
        """Return bounds for a term, without waiting for a look at it. Places are no outliers."""
        if (survey := self._survey) is None:
            return None
        scale = float(max(self._shape)) ** degree
        if not view.endswith("values"):
            return Survey(scale, -scale, scale, 0, scale, has_missing=False)
        peak = min(survey.peak * scale, sys.float_info.max)
        return Survey(peak, -peak, survey.darkest * scale, 0, survey.faintest * scale, False)

    def _launch(self, kernel: str, shape: tuple[int, ...], part: Sequence[slice]) -> Launch:
        """Return a launch over the core or the region, which reads the source."""
        axes = range(len(shape))[-max(self._ndim, 2) :]
        launch = Launch(self._backend, kernel, FLOAT64, shape, axes)
        launch.read_from(self._source, [along.start for along in part[-self._ndim :]])
        set_fit(launch, self._source, self._fit, axes)
        origin = ((at.start + at.stop) // 2 for at in self._region[-self._ndim :])
        launch.arguments.origin = (0, 0, *origin)[-3:]
        return launch
