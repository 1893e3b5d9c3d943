"""Operators that compare each pixel with its neighbourhood."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..backends import formulas
from ..backends.footprints import Bell, Footprint, exact_intermediate
from ..backends.images import Source, Target
from ..backends.masks import SeparableMask
from ..backends.primitives import linear as linear_primitives
from ..backends.primitives import nonlinear as nonlinear_primitives
from ..backends.primitives import pointwise as pointwise_primitives
from ..design.classical import box_taps, gaussian_taps
from ..engine.operation import Operation, Result, Work
from . import checks
from .ranks import FAMILY, checked_window, within_limits
from .registry import Example, operator

# How far a mean may be off by rounding, in units of the last place. Without this allowance, flat
# ground would fall on either side of its own mean.
_ROUNDING_OF_A_MEAN = 32


class _Despike(Operation):
    keeps_type = keeps_classes = True
    temporaries = 1

    def __init__(self, footprint: Footprint, threshold: float) -> None:
        self.halo = footprint.halo
        self._footprint, self._threshold = footprint, threshold

    def apply(self, work: Work) -> None:
        medians = _medians(work, self._footprint)
        pointwise_primitives.evaluate(
            work.backend, formulas.despiked, work.source, work.target, medians, self._threshold
        )


class _Threshold(Operation):
    results = (Result("value", "other"),)
    temporaries = 1

    def __init__(self, window: Sequence[int], offset: float) -> None:
        self.halo = tuple(size // 2 for size in window)
        self._offset = offset


class _BelowMean(_Threshold):
    def __init__(self, mask: SeparableMask, offset: float) -> None:
        super().__init__(mask.shape, offset)
        self._mask = mask

    def apply(self, work: Work) -> None:
        backend, source = work.backend, work.source
        means = Source(backend.empty(source.pixels.shape, source.real), source.real)
        linear_primitives.correlate_separable(backend, source, Target(means.pixels), self._mask)
        slack = _ROUNDING_OF_A_MEAN * float(np.finfo(source.real).eps)
        pointwise_primitives.evaluate(
            backend, formulas.binarised, source, work.target, means, self._offset, slack
        )


class _BelowMedian(_Threshold):
    def __init__(self, footprint: Footprint, offset: float) -> None:
        super().__init__(footprint.shape, offset)
        self._footprint = footprint

    def apply(self, work: Work) -> None:
        medians = _medians(work, self._footprint)
        pointwise_primitives.evaluate(
            work.backend, formulas.binarised, work.source, work.target, medians, self._offset, 0
        )


class _BeyondDeadZone(_Threshold):
    def __init__(self, bell: Bell, offset: float) -> None:
        super().__init__(bell.footprint.shape, offset)
        self._bell = bell

    def apply(self, work: Work) -> None:
        backend, source = work.backend, work.source
        detail = Source(backend.empty(source.pixels.shape, source.real), source.real)
        nonlinear_primitives.dead_zone(
            backend, source, Target(detail.pixels), self._bell, self._offset
        )
        pointwise_primitives.evaluate(backend, formulas.binarised, detail, work.target, 0, 0, 0)


def _medians(work: Work, footprint: Footprint) -> Source:
    written, medians = exact_intermediate(work.backend.empty, work.source)
    nonlinear_primitives.rank(work.backend, work.source, written, footprint, footprint.count // 2)
    return medians


@operator(FAMILY, Example(threshold=15), masks=("footprint",))
def despike(
    ndim: int,
    threshold: float,
    *,
    size: int | Sequence[int] = 3,
    footprint: ArrayLike | None = None,
) -> Operation:
    """Replace the pixels that lie far from their window's median by it, and leave all others.

    Integers keep their type.

    Parameters
    ----------
    threshold : float
        How far a pixel may lie from the median and stay, in the image's unit.
    size : int, or one for each axis
        The side of a rectangular window, in pixels.
    footprint : array of 0 and 1
        A window of any shape, which takes the place of `size`.

    Examples
    --------
    >>> gf.despike(np.array([[100, 151, 100, 100, 150, 100]], np.uint8), 50)
    array([[100, 100, 100, 100, 150, 100]], dtype=uint8)
    """
    window = checked_window(size if footprint is None else None, footprint, ndim)
    return _Despike(window, checks.number(threshold, "threshold", least=0))


@operator(
    FAMILY,
    Example(size=5, offset=2, outliers=0.002),
    Example(size=3, method="dead_zone", offset=10, outliers=0.002),
)
def local_threshold(
    ndim: int, size: int | Sequence[int], *, method: str = "gaussian", offset: float = 0
) -> Operation:
    """Give 0 where a pixel is darker than its neighbourhood, and 1 elsewhere.

    Parameters
    ----------
    size : odd int, or one for each axis
        The neighbourhood's side, in pixels. A Gaussian's sigma is (size - 1) / 6.
    method : {"gaussian", "mean", "median", "dead_zone"}
        The first three compare the pixel with that level of its neighbourhood, less `offset`, as
        `skimage.filters.threshold_local` gives it. "dead_zone" takes the sign of Aurich's
        high-pass: the Gaussian mean of the pixel's differences from its neighbours, in which those
        of up to `offset` count as 0. It ignores noise whose peak-to-peak range is that small.
    offset : float
        How much darker a pixel may be and still give 1, in the image's unit.

    Examples
    --------
    >>> shaded = np.array([[50, 52, 30, 56, 58, 60]], np.uint8)
    >>> gf.local_threshold(shaded, 5, method="dead_zone", offset=5, dtype=np.uint8)
    array([[1, 1, 0, 1, 1, 1]], dtype=uint8)
    """
    method = checks.choice(method, "method", ("gaussian", "mean", "median", "dead_zone"))
    offset = checks.number(offset, "offset", least=0 if method == "dead_zone" else -np.inf)
    sides = checks.per_axis(size, "size", ndim, checks.whole, least=1, most=checks.MOST_TAPS)
    if not all(side % 2 for side in sides):
        raise ValueError(f"size={size} is even; it must be odd, so that the pixel is in the middle")
    sigmas = [(side - 1) / 6 for side in sides]
    if method == "gaussian":
        return _BelowMean(SeparableMask(gaussian_taps(s, int(4 * s + 0.5)) for s in sigmas), offset)
    if method == "mean":
        return _BelowMean(SeparableMask(map(box_taps, sides)), offset)
    box = within_limits(Footprint.box(sides), f"size={size}")
    if method == "median":
        return _BelowMedian(box, offset)
    return _BeyondDeadZone(Bell.of(sigmas, box.halo), offset)
