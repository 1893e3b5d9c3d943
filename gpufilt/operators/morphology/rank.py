"""Rank filters: each result is taken from a window's sorted pixels."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from ...core.footprints import Footprint, Size, checked_window
from ...core.image import Source
from ...engine.operation import Context, Operation
from ..pointwise import formulas
from ..pointwise.primitives import evaluate
from ..registry import Example, operator
from . import primitives
from .primitives import exact_temporary


class _Rank(Operation):
    keeps_type = keeps_classes = True

    def __init__(self, footprint: Footprint, rank: int) -> None:
        self.halo = footprint.halo
        self._footprint, self._rank = footprint, rank

    def apply(self, context: Context) -> None:
        primitives.rank(
            context.backend, context.source, context.target, self._footprint, self._rank
        )


class _TrimmedMean(Operation):
    def __init__(self, footprint: Footprint, proportion: float) -> None:
        self.halo = footprint.halo
        self._footprint, self._proportion = footprint, proportion

    def apply(self, context: Context) -> None:
        primitives.trimmed_mean(
            context.backend, context.source, context.target, self._footprint, self._proportion
        )


@operator(Example(size=3), Example(size=5), Example(size=7), masks=("footprint",))
def median(ndim: int, size: Size = None, *, footprint: ArrayLike | None = None) -> Operation:
    """Take the median of a window, which removes specks and keeps edges.

    Missing pixels are skipped. Of an even number of pixels, the upper of the middle two is taken,
    as in SciPy. Integers keep their type.

    Parameters
    ----------
    size : int, or one for each axis
        The side of a rectangular window, in pixels.
    footprint : array of 0 and 1
        A window of any shape, in place of `size`. Along an axis of n cells, its centre is at
        index n // 2.

    See Also
    --------
    despike : The median, only where a pixel lies far from it.
    rank : Any other rank.
    trimmed_mean : A compromise between the median and the mean.

    Notes
    -----
    With the window's v valid pixels in ascending order, counted from 0::

        result = sorted[v // 2]

    Examples
    --------
    >>> gf.median(np.array([[4, 4, 13, 4, 9, 9]], np.uint8), 3)
    array([[4, 4, 4, 9, 9, 9]], dtype=uint8)
    """
    window = checked_window(size, footprint, ndim)
    return _Rank(window, window.count // 2)


# This example is too wide for a GPU's shared memory, but has so few cells that it is cheap.
_FAR_APART = np.zeros((91, 61), bool)
_FAR_APART[::45, ::60] = True


@operator(
    Example(rank=2, footprint=[[0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 1, 0]]),
    Example(rank=-2, footprint=_FAR_APART),
    masks=("footprint",),
)
def rank(
    ndim: int, rank: int, size: Size = None, *, footprint: ArrayLike | None = None
) -> Operation:
    """Take the pixel of a given rank in a window.

    Missing pixels are skipped, and the rank shrinks in proportion to those that remain. Integers
    keep their type.

    Parameters
    ----------
    rank : int
        0 is the smallest value, 1 the next, and -1 the largest.
    size : int, or one for each axis
        The side of a rectangular window, in pixels.
    footprint : array of 0 and 1
        A window of any shape, in place of `size`.

    See Also
    --------
    median : The middle rank.
    minimum : The lowest rank.
    maximum : The highest rank.

    Notes
    -----
    A negative rank has the number of cells n added to it. With the window's v valid pixels in
    ascending order, counted from 0::

        result = sorted[floor((rank + 1/2) v / n)]

    Examples
    --------
    >>> gf.rank(np.array([[5, 1, 4, 2, 3]], np.uint8), 1, (1, 5))
    array([[1, 2, 2, 2, 2]], dtype=uint8)
    """
    window = checked_window(size, footprint, ndim)
    checked = checks.integer(rank, "rank", min=-window.count, max=window.count - 1)
    return _Rank(window, checked % window.count)


@operator(Example(size=(2, 3)), masks=("footprint",))
def minimum(ndim: int, size: Size = None, *, footprint: ArrayLike | None = None) -> Operation:
    """Take the least valid pixel of a window: an erosion. Integers keep their type.

    Parameters
    ----------
    size : int, or one for each axis
        The side of a rectangular window, in pixels. The cost barely depends on it.
    footprint : array of 0 and 1
        A window of any shape, in place of `size`.

    See Also
    --------
    maximum : The dilation.
    opening : An erosion followed by a dilation.
    rank : Any other rank.

    Notes
    -----
    With the offset b running over the window's valid pixels::

        result(p) = min over b of f(p + b)

    A rectangle is filtered one axis at a time.

    Examples
    --------
    >>> gf.minimum(np.array([[5, 5, 2, 5, 0, 5]], np.uint8), 3, nodata=0)
    array([[5, 2, 2, 2, 0, 5]], dtype=uint8)
    """
    return _Rank(checked_window(size, footprint, ndim, for_extrema=True), 0)


@operator(Example(size=(2, 3, 6), axes=(0, 1, 2)), masks=("footprint",))
def maximum(ndim: int, size: Size = None, *, footprint: ArrayLike | None = None) -> Operation:
    """Take the greatest valid pixel of a window: a dilation. Integers keep their type.

    Parameters
    ----------
    size : int, or one for each axis
        The side of a rectangular window, in pixels. The cost barely depends on it.
    footprint : array of 0 and 1
        A window of any shape, in place of `size`. It is not mirrored.

    See Also
    --------
    minimum : The erosion.
    closing : A dilation followed by an erosion.
    rank : Any other rank.

    Notes
    -----
    With the offset b running over the window's valid pixels::

        result(p) = max over b of f(p + b)

    A rectangle is filtered one axis at a time.

    Examples
    --------
    >>> gf.maximum(np.array([[0, 0, 1, 0, 0, 0]], np.uint8), 3)
    array([[0, 1, 1, 1, 0, 0]], dtype=uint8)
    """
    window = checked_window(size, footprint, ndim, for_extrema=True)
    return _Rank(window, window.count - 1)


# This example has too many cells to sort for each pixel, and too few to sort a tile for.
_LATTICE = np.zeros((13, 16), bool)
_LATTICE[::3, ::3] = True


@operator(Example(size=3), Example(footprint=_LATTICE, proportion=0.1), masks=("footprint",))
def trimmed_mean(
    ndim: int, size: Size = None, *, footprint: ArrayLike | None = None, proportion: float = 0.25
) -> Operation:
    """Average a window without its darkest and brightest pixels.

    Parameters
    ----------
    size : int, or one for each axis
        The side of a rectangular window, in pixels.
    footprint : array of 0 and 1
        A window of any shape, in place of `size`.
    proportion : float
        The share of the valid pixels to leave out at each end, from 0 to less than 0.5. Their
        number is rounded down, as in `scipy.stats.trim_mean`.

    See Also
    --------
    median : The middle value alone.
    box : The mean without trimming.

    Notes
    -----
    With the window's v valid pixels in ascending order, counted from 0::

        cut = floor(proportion v)
        result = mean(sorted[cut], ..., sorted[v - 1 - cut])

    Examples
    --------
    >>> gf.trimmed_mean(np.array([[3, 6, 250, 6, 3]], np.uint8), (1, 5))
    array([[5., 5., 5., 5., 5.]], dtype=float32)
    """
    checked = checks.number(proportion, "proportion")
    if not 0 <= checked < 0.5:
        raise ValueError(f"proportion={proportion} is out of range; it must be from 0 to below 0.5")
    return _TrimmedMean(checked_window(size, footprint, ndim), checked)


class _Despike(Operation):
    keeps_type = keeps_classes = True
    temporaries = 1

    def __init__(self, footprint: Footprint, threshold: float) -> None:
        self.halo = footprint.halo
        self._footprint, self._threshold = footprint, threshold

    def apply(self, context: Context) -> None:
        medians = local_medians(context, self._footprint)
        evaluate(
            context.backend,
            formulas.despiked,
            context.source,
            context.target,
            medians,
            self._threshold,
        )


def local_medians(context: Context, footprint: Footprint) -> Source:
    """Return the median of each pixel's window, as a temporary image."""
    written, medians = exact_temporary(context.backend, context.source)
    primitives.rank(context.backend, context.source, written, footprint, footprint.count // 2)
    return medians


@operator(Example(threshold=15), masks=("footprint",))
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

    See Also
    --------
    median : The median at every pixel.
    despeckle : A filter for the multiplicative noise of radar.

    Notes
    -----
    With the median m of the window around a pixel of value f::

        result = m    if |f - m| > threshold
        result = f    otherwise

    Examples
    --------
    >>> gf.despike(np.array([[100, 151, 100, 100, 150, 100]], np.uint8), 50)
    array([[100, 100, 100, 100, 150, 100]], dtype=uint8)
    """
    window = checked_window(size if footprint is None else None, footprint, ndim)
    return _Despike(window, checks.number(threshold, "threshold", min=0))
