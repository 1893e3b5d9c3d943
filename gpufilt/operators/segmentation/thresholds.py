"""Local thresholds, which compare each pixel with its neighbourhood."""

from collections.abc import Sequence

import numpy as np

from ...core import checks
from ...core.footprints import Footprint, within_limits
from ...core.masks import SeparableMask
from ...core.taps import box_taps, gaussian_taps
from ...engine.operation import Context, Operation, OutputSpec
from ..denoising.primitives import GaussianWindow, dead_zone
from ..linear.primitives import correlate_separable
from ..morphology.rank import local_medians
from ..pointwise import formulas
from ..pointwise.primitives import evaluate
from ..registry import Example, operator

# How far a mean may be off by rounding, in units of the last place. Without this allowance, flat
# ground would fall on either side of its own mean.
_ROUNDING_OF_A_MEAN = 32


class _Threshold(Operation):
    """The base of the methods of `local_threshold`, for a window of this shape."""

    results = (OutputSpec("value", "other", classes=2),)
    temporaries = 1

    def __init__(self, shape: Sequence[int], offset: float) -> None:
        self.halo = tuple(size // 2 for size in shape)
        self._offset = offset


class _MeanThreshold(_Threshold):
    def __init__(self, mask: SeparableMask, offset: float) -> None:
        super().__init__(mask.shape, offset)
        self._mask = mask

    def apply(self, context: Context) -> None:
        backend, source = context.backend, context.source
        target, means = context.temporary(source)
        correlate_separable(backend, source, target, self._mask)
        slack = _ROUNDING_OF_A_MEAN * float(np.finfo(source.work_dtype).eps)
        evaluate(backend, formulas.binarised, source, context.target, means, self._offset, slack)


class _MedianThreshold(_Threshold):
    def __init__(self, footprint: Footprint, offset: float) -> None:
        super().__init__(footprint.shape, offset)
        self._footprint = footprint

    def apply(self, context: Context) -> None:
        medians = local_medians(context, self._footprint)
        evaluate(
            context.backend,
            formulas.binarised,
            context.source,
            context.target,
            medians,
            self._offset,
            0,
        )


class _DeadZoneThreshold(_Threshold):
    def __init__(self, window: GaussianWindow, offset: float) -> None:
        super().__init__(window.footprint.shape, offset)
        self._window = window

    def apply(self, context: Context) -> None:
        backend, source = context.backend, context.source
        target, detail = context.temporary(source)
        dead_zone(backend, source, target, self._window, self._offset)
        evaluate(backend, formulas.binarised, detail, context.target, 0, 0, 0)


@operator(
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

    Returns
    -------
    array
        0 or 1 at each valid pixel. It is floating-point unless `dtype` asks for integers or
        `bool`. In uint8 a missing pixel is 255, even if `nodata` is 0.

    See Also
    --------
    top_hat : The contrast of small features against their background.
    median : The level that the method "median" compares with.

    Notes
    -----
    The first three methods compare a pixel's value f with the level m of its neighbourhood. A mean
    is allowed its rounding error, so that flat ground gives 1::

        result = 1 if f >= m - offset, else 0

    "dead_zone" sums over the valid neighbours q of a pixel p, with Gaussian weights w::

        d(q) = f(p) - f(q) if |f(p) - f(q)| > offset, else 0
        result = 1 if sum(w(q - p) d(q)) >= 0, else 0

    Examples
    --------
    >>> shaded = np.array([[50, 52, 30, 56, 58, 60]], np.uint8)
    >>> gf.local_threshold(shaded, 5, method="dead_zone", offset=5, dtype=np.uint8)
    array([[1, 1, 0, 1, 1, 1]], dtype=uint8)
    """
    method = checks.choice(method, "method", ("gaussian", "mean", "median", "dead_zone"))
    offset = checks.number(offset, "offset", min=0 if method == "dead_zone" else -np.inf)
    sides = checks.per_axis(size, "size", ndim, checks.integer, min=1, max=checks.MAX_TAPS)
    if not all(side % 2 for side in sides):
        raise ValueError(f"size={size} is even; it must be odd, so that the pixel is in the middle")
    sigmas = [(side - 1) / 6 for side in sides]
    if method == "gaussian":
        return _MeanThreshold(SeparableMask(gaussian_taps(s) for s in sigmas), offset)
    if method == "mean":
        return _MeanThreshold(SeparableMask(map(box_taps, sides)), offset)
    box = within_limits(Footprint.box(sides), f"size={size}")
    if method == "median":
        return _MedianThreshold(box, offset)
    return _DeadZoneThreshold(GaussianWindow.of(sigmas, box.halo), offset)
