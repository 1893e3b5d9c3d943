"""The operator that removes stripes and periodic noise."""

import math
from dataclasses import dataclass, replace

from ...backends.base import Backend, temporary_image
from ...core import checks
from ...core.image import DType, Source
from ...engine.operation import FULL_AXIS, Context, Operation, Placement, Reduction, Region
from ..registry import Example, operator
from . import primitives
from .periodic_noise import find_waves
from .primitives import Pattern
from .stripes import find_stripes

_DIRECTIONS = {"auto": (0, math.pi / 2), "rows": (0,), "columns": (math.pi / 2,), "waves": ()}


@dataclass(frozen=True)
class _PatternSearch:
    """The reduction that finds an image's pattern: first its waves, then its stripes."""

    angles: tuple[float, ...]
    """The directions in which stripes may run, in radians."""
    seeks_waves: bool
    min_frequency: float
    """The lowest frequency that may be taken for stripes, in cycles per pixel."""
    passes: int = 1
    pattern: Pattern = Pattern()  # noqa: RUF009

    def partial(
        self, backend: Backend, source: Source, core: Region, placement: Placement
    ) -> Pattern:
        source = source.part(core)
        found = find_waves(backend, source, self.min_frequency) if self.seeks_waves else Pattern()
        if found.products and self.angles:
            target, without_waves = temporary_image(backend, source)
            primitives.subtract_pattern(backend, source, target, found)
            source = without_waves
        for angle in self.angles:
            stripes = find_stripes(backend, source, angle, self.min_frequency)
            found = Pattern(found.products + stripes.products, stripes.slanted)
        return found

    def update(self, total: Pattern) -> "_PatternSearch":
        return replace(self, passes=0, pattern=total)


class _Destripe(Operation):
    """The subtraction of the pattern that a search has found."""

    halo = (FULL_AXIS, FULL_AXIS)
    temporaries = 7

    def __init__(self, search: _PatternSearch) -> None:
        self._search = search

    def reduction(self, stored: DType, work_dtype: DType) -> Reduction:
        return self._search

    def apply(self, context: Context) -> None:
        primitives.subtract_pattern(
            context.backend, context.source, context.target, context.statistics.pattern
        )


@operator(Example(along=0.3), Example())
def destripe(ndim: int, *, along: str | float = "auto", widest: float = 64) -> Operation:
    """Remove stripes and periodic noise, and leave an image that has none nearly as it is.

    A stripe is an offset that a whole line of pixels shares. A wave is a sharp peak in the
    spectrum, of any direction. Each band is measured by itself.

    Parameters
    ----------
    along : {"auto", "rows", "columns", "waves"} or float
        What to look for. "auto" is all of the other three. A number is the direction in which
        stripes run, in radians from +x towards +y.
    widest : float
        The width of the widest stripe, in pixels. Wider bands are taken to belong to the scene.

    See Also
    --------
    notch : Removes waves whose frequencies are known.
    flat_field : Corrects detectors whose gains have been measured.
    spectrum : Shows stripes as a line, and a wave as a pair of peaks.

    Notes
    -----
    The image is taken to be the scene, plus waves, plus an offset for each line::

        image = scene + sum of a * cos(2 * pi * (fy * y + fx * x) + phase) + offset[line]

    Waves are the peaks of the Hann-tapered spectrum that stand out from their surroundings. Each
    is fitted between the bins, and subtracted.

    For stripes, each line is cut into 8 parts, and each part gives a robust mean of the steps to
    the next line. The mean of the parts has the power spectrum P, and their disagreement gives the
    share S of it that is due to the scene. If P exceeds 6 * S at some frequency, the offsets are
    the running sum of the mean steps after this Wiener filter::

        gain = 1 - S / P   where P > 2 * S and the frequency is at least 1 / (2 * widest), else 0

    Examples
    --------
    >>> striped = np.full((40, 40), 100.0)
    >>> striped[20] += 8
    >>> gf.destripe(striped, along="rows")[19:22, 0].round()
    array([100., 100., 100.])
    """
    checks.require_axes(ndim, "destripe", 2)
    if isinstance(along, str):
        angles: tuple[float, ...] = _DIRECTIONS[checks.choice(along, "along", _DIRECTIONS)]
    else:
        angles = (checks.number(along, "along"),)
    min_frequency = 1 / (2 * checks.number(widest, "widest", min=1))
    return _Destripe(_PatternSearch(angles, along in ("auto", "waves"), min_frequency))
