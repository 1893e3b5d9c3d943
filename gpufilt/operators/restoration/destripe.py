"""The operator that removes stripes and periodic noise."""

from dataclasses import dataclass, replace

import numpy as np

from ...backends.base import Backend
from ...core import checks
from ...core.image import DType, Source
from ...engine.operation import Context, Operation, Placement, Reduction, Region
from ..registry import Example, operator
from . import primitives
from .periodic_noise import remove_waves
from .primitives import Pattern
from .sample import Pieces, Sample
from .stripe_directions import find_directions
from .stripes import COLUMNS, ROWS, Direction, remove_stripes

_DIRECTIONS: dict[str, tuple[Direction, ...]] = {
    "auto": (ROWS, COLUMNS),
    "rows": (ROWS,),
    "columns": (COLUMNS,),
    "waves": (),
}


@dataclass(frozen=True)
class _PatternSearch:
    """The reduction that takes a sample of an image, and finds the patterns in that."""

    directions: tuple[Direction, ...]
    seeks_waves: bool
    seeks_directions: bool
    widest: float
    passes: int = 1
    patterns: tuple[Pattern, ...] = ()
    """What was found, in the order in which to subtract it."""

    def partial(
        self, backend: Backend, source: Source, core: Region, placement: Placement
    ) -> Pieces:
        return Pieces.take(backend, source, core, placement)

    def update(self, total: Pieces) -> "_PatternSearch":
        sample = total.assemble()
        # A fill value that nobody declared may overflow. What it spoils is never significant.
        with sample.backend.active(), np.errstate(all="ignore"):
            return replace(self, passes=0, patterns=self._clean(sample).removed)

    def _clean(self, sample: Sample) -> Sample:
        without_stripes = self._without_stripes(sample)
        if not self.seeks_waves:
            return without_stripes
        # Gains and slanted stripes may have peaks in the spectrum, which are not waves. But a
        # periodic offset of the rows or the columns is one, and is fitted better as such.
        if not all(it.stripes and it.stripes.is_plain for it in without_stripes.removed):
            sample = without_stripes
        without_waves = remove_waves(sample, 1 / (2 * self.widest))
        return without_stripes if without_waves is sample else self._without_stripes(without_waves)

    def _without_stripes(self, sample: Sample) -> Sample:
        slanted = find_directions(sample) if self.seeks_directions else ()
        # Strong stripes hide faint ones that cross them, so each success earns the rest a new try.
        waiting, failed = [*slanted, *self.directions], list[Direction]()
        while waiting:
            cleaner = remove_stripes(sample, direction := waiting.pop(0), self.widest)
            if cleaner is sample:
                failed.append(direction)
            else:
                sample, waiting, failed = cleaner, waiting + failed, []
        return sample


class _Destripe(Operation):
    """The subtraction of the patterns that a search has found."""

    halo = (0, 0)
    temporaries = 2

    def __init__(self, search: _PatternSearch) -> None:
        self._search = search

    def reduction(self, stored: DType, work_dtype: DType) -> Reduction:
        return self._search

    def apply(self, context: Context) -> None:
        backend, source = context.backend, context.source
        rows, columns = (np.asarray(indices, np.int32) for indices in context.placement.indices)
        *first, last = [it.at(rows, columns) for it in context.statistics.patterns] or [Pattern()]
        for pattern in first:
            target, cleaner = context.temporary(source)
            primitives.subtract_pattern(backend, source, target, pattern)
            source = cleaner
        primitives.subtract_pattern(backend, source, context.target, last)


@operator(Example(along=0.3), Example())
def destripe(ndim: int, *, along: str | float = "auto", widest: float = 64) -> Operation:
    """Remove stripes and periodic noise, and leave an image that has none as it is.

    A stripe is an offset or a gain that a whole line of pixels shares. A wave is a sharp peak in
    the spectrum. Both may have any direction. Each band is measured by itself.

    Parameters
    ----------
    along : {"auto", "rows", "columns", "waves"} or float
        What to look for. "auto" is all of the other three, and slanted stripes, whose direction it
        finds. A number is the direction in which stripes run, in radians from +x towards +y.
    widest : float
        The width of the widest stripe, in pixels. Wider bands are taken to belong to the scene.

    See Also
    --------
    notch : Removes waves whose frequencies are known.
    flat_field : Corrects detectors whose gains have been measured.
    spectrum : Shows stripes as a line, and a wave as a pair of peaks.

    Notes
    -----
    The image is taken to be the scene, with a gain and an offset for each line, plus waves::

        image = scene * gain[line] + offset[line] + sum of a * cos(2 * pi * (fy * y + fx * x) + p)

    Waves are the peaks of the Hann-tapered spectrum that stand out from their surroundings and are
    pure. Each is fitted between the bins, and subtracted.

    For stripes, each line is cut into 8 parts, and each part gives a robust mean of the steps to
    the next line. Stripes are there if the parts of many lines agree, by 4 standard errors more
    than a scene explains. The mean of the parts has the power spectrum P, and their differences
    give the power S that is due to the scene. The offsets, or the logarithms of the gains, are the
    running sum of the mean steps after this Wiener filter::

        H = max(1 - S / P, 0)   at frequencies of at least 1 / (2 * widest), else 0

    A part of the image that a correction would make rougher is left as it is.

    Examples
    --------
    >>> striped = np.full((40, 40), 100.0)
    >>> striped[20] += 8
    >>> gf.destripe(striped, along="rows")[19:22, 0].round()
    array([100., 100., 100.])
    """
    checks.require_axes(ndim, "destripe", 2)
    if isinstance(along, str):
        directions = _DIRECTIONS[checks.choice(along, "along", _DIRECTIONS)]
    else:
        directions = (Direction.at_angle(checks.number(along, "along")),)
    widest = checks.number(widest, "widest", min=1)
    return _Destripe(
        _PatternSearch(directions, along in ("auto", "waves"), along == "auto", widest)
    )
