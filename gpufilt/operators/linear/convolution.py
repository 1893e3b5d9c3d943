"""The linear operators: correlation with any mask, and the common smoothers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core import checks
from ...core.image import Target
from ...core.masks import Blend, SeparableMask
from ...core.taps import binomial_taps, box_taps, gaussian_taps
from ...engine.operation import Context, Operation
from ..registry import Example, operator
from . import plane_fit, primitives
from .operations import Dense, Fitted, Linear, Separable, temporaries_of_a_fit
from .plane_fit import PlaneFit

_MAX_ORDER = 8


class _Unsharp(Linear):
    """Unsharp masking, as one correlation that is blended with the image."""

    def __init__(self, blur: SeparableMask, amount: float) -> None:
        super().__init__(blur.shape, 1.0)
        self._blur, self._amount = blur, amount

    def apply(self, context: Context) -> None:
        blend = Blend(-self._amount, context.source, 1 + self._amount)
        primitives.correlate_separable(
            context.backend, context.source, context.target, self._blur, blend
        )


class _DifferenceOfGaussians(Linear):
    """A narrow blur less a wide one. The second correlation also subtracts."""

    def __init__(self, narrow: Sequence[float], wide: Sequence[float]) -> None:
        self._blurs = [_gaussian_mask(sigmas) for sigmas in (narrow, wide)]
        self._fits = list(map(_gaussian_fit, (narrow, wide), self._blurs))
        super().__init__(self._blurs[1].shape, 0.0)
        self.temporaries = 1 + temporaries_of_a_fit(self._blurs[1])

    def apply(self, context: Context) -> None:
        narrow_target, narrow_blur = context.temporary(context.source)
        self._blur(context, 0, narrow_target, None)
        self._blur(context, 1, context.target, Blend(-1, narrow_blur, 1))

    def _blur(self, context: Context, index: int, target: Target, blend: Blend | None) -> None:
        backend, source = context.backend, context.source
        mask, fit = self._blurs[index], self._fits[index]
        if fit is None:
            primitives.correlate_separable(backend, source, target, mask, blend)
        else:
            primitives.correlate_fitted(backend, source, [target], [mask], fit, blend)


@operator(
    Example(mask=[[1, 2, -1, 0.5], [0, 3, 1, -2], [-1, 0.25, 2, 1]]),
    Example(mask=[[0, 0.2, 0], [0.2, 0.2, 0.2], [0, 0.2, 0]]),
    Example(mask=[[1, -2, 0.5], [3, 0, 1]], method="fft"),
    masks=("mask",),
)
def correlate(ndim: int, mask: ArrayLike, *, method: str = "auto") -> Operation:
    """Weigh each pixel's neighbourhood with a mask.

    Parameters
    ----------
    mask : array
        Real weights, with one axis for each filtered axis. The centre of n weights is number
        n // 2, as in SciPy. A mask of more than three axes must be separable.
    method : {"auto", "separable", "direct", "fft"}
        "separable" filters one axis after another, and needs an outer product. "direct" sums
        every weight. "fft" transforms the image in blocks. "auto" takes the quickest. The method
        changes the result by rounding only.

    See Also
    --------
    convolve : The same with the mask turned by 180 degrees.
    correlate_separable : Takes the taps of each axis in place of their outer product.
    space_variant : Takes another mask at each pixel.

    Notes
    -----
    For an image f and a mask w whose centre is c::

        out[p] = sum over k of w[k] * f[p + k - c]

    A missing neighbour counts as the mean of the valid pixels under the mask, weighted by abs(w),
    or as f[p] if they have no weight. For a mask without negative weights, this is normalised
    convolution. "fft" is the overlap-save method.

    Examples
    --------
    >>> gf.correlate(np.array([[0, 0, 1, 0, 0]], np.uint8), [[1, 2, 3]])
    array([[0., 3., 2., 1., 0.]], dtype=float32)
    """
    return Dense(checks.weights(mask, "mask", ndim), _check_method(method))


@operator(Example(mask=[[1, -2], [0, 3], [2, 0.5]]), masks=("mask",))
def convolve(ndim: int, mask: ArrayLike, *, method: str = "auto") -> Operation:
    """Convolve with a mask: correlate with the mask turned by 180 degrees.

    Parameters
    ----------
    mask : array
        Real weights, with one axis for each filtered axis.
    method : {"auto", "separable", "direct", "fft"}
        How the sums are computed, as for `correlate`.

    See Also
    --------
    correlate : The same without turning the mask.
    wiener : Undoes a convolution.

    Notes
    -----
    For an image f and a mask w whose centre c is number n // 2 along each axis::

        out[p] = sum over k of w[k] * f[p - k + c]

    Missing pixels are treated as in `correlate`.

    Examples
    --------
    >>> gf.convolve(np.array([[0, 0, 1, 0, 0]], np.uint8), [[1, 2, 3]])
    array([[0., 1., 2., 3., 0.]], dtype=float32)
    """
    turned = np.flip(checks.weights(mask, "mask", ndim))
    # Turning moves the centre of an even mask; a leading zero moves it back.
    return Dense(
        np.pad(turned, [(1 - size % 2, 0) for size in turned.shape]), _check_method(method)
    )


@operator(Example(taps_per_axis=[[1, 2, 4], [-1, 0.5, 2, 1]]), masks=("taps_per_axis",))
def correlate_separable(
    ndim: int, taps_per_axis: Sequence[ArrayLike | None] | NDArray[Any]
) -> Operation:
    """Correlate with one list of taps along each axis.

    Parameters
    ----------
    taps_per_axis : sequence of 1-D arrays
        One list of taps for each of `axes`, in that order. None leaves an axis as it is.

    See Also
    --------
    correlate : Takes any mask, and notices one that is separable.

    Notes
    -----
    The result is that of `correlate` with the outer product of the taps, also at the borders and
    around missing pixels. For two axes::

        w[i, j] = taps_per_axis[0][i] * taps_per_axis[1][j]

    Examples
    --------
    >>> ramp = np.array([[0, 2, 4, 6]], np.uint8)
    >>> gf.correlate_separable(ramp, [None, [-0.5, 0, 0.5]])
    array([[1., 2., 2., 1.]], dtype=float32)
    """
    if not checks.is_sequence(taps_per_axis) or len(taps_per_axis) != ndim:
        raise ValueError(f"taps_per_axis must hold {ndim} lists of taps, one for each of `axes`")
    lines = (
        checks.weights([1] if taps is None else taps, f"taps_per_axis[{index}]", 1)
        for index, taps in enumerate(taps_per_axis)
    )
    return Separable(SeparableMask(lines))


@operator(
    Example(sigma=1.5),
    Example(sigma=(1, 0.6), order=(0, 1)),
    Example(sigma=0.7, axes=(0, 1, 2)),
)
def gaussian(
    ndim: int,
    sigma: float | Sequence[float],
    *,
    order: int | Sequence[int] = 0,
    truncate: float = 4,
) -> Operation:
    """Smooth with a Gaussian, or take a smoothed derivative.

    Parameters
    ----------
    sigma : float, or one for each axis
        The standard deviation, in pixels. 0 does not smooth.
    order : int, or one for each axis
        How often to differentiate, up to 8: (0, 1) gives d/dx, in units per pixel. Unlike
        SciPy's, the derivatives are exact on polynomials of up to one degree more.
    truncate : float
        The mask's radius, in sigmas.

    See Also
    --------
    binomial : A close approximation with few taps.
    lowpass : Smoothing that is specified by a cutoff frequency.
    bilateral : Smoothing that keeps edges.

    Notes
    -----
    Along each axis, the taps are these, divided by their sum::

        w[k] = exp(-k**2 / (2 * sigma**2)),   abs(k) <= int(truncate * sigma + 0.5)

    For a derivative, they are multiplied by the polynomial of degree `order` that makes the mask
    exact on polynomials of up to degree `order + 1`.

    Smoothing leaves missing pixels out. A derivative puts the plane that best fits the valid pixels
    in their place, so that a slope holds right up to a hole.

    Examples
    --------
    >>> coast = np.array([[100, 100, 100, 0, 0]], np.uint8)
    >>> gf.gaussian(coast, 2, nodata=0, dtype=np.uint8)
    array([[100, 100, 100,   0,   0]], dtype=uint8)
    """
    orders = checks.per_axis(order, "order", ndim, checks.integer, min=0, max=_MAX_ORDER)
    truncate = checks.positive(truncate, "truncate")
    sigmas = _check_sigmas(sigma, "sigma", ndim, truncate)
    mask = _gaussian_mask(sigmas, orders, truncate)
    fit = _gaussian_fit(sigmas, mask) if any(orders) else None
    return Separable(mask) if fit is None else Fitted(mask, fit)


@operator(Example(size=(3, 4)))
def box(ndim: int, size: int | Sequence[int]) -> Operation:
    """Average over a rectangle.

    Parameters
    ----------
    size : int, or one for each axis
        The rectangle's side, in pixels.

    See Also
    --------
    gaussian : Smooths alike in all directions, and without ringing.
    median : Takes the median of the rectangle, which ignores outliers.

    Notes
    -----
    The result is the mean of the valid pixels in the rectangle. Along each axis, the taps are::

        w[k] = 1 / size,   k = 0, ..., size - 1

    Examples
    --------
    >>> gf.box(np.array([[0, 0, 9, 0, 0]], np.uint8), 3, dtype=np.uint8)
    array([[0, 3, 3, 3, 0]], dtype=uint8)
    """
    return Separable(SeparableMask(map(box_taps, _check_sizes(size, ndim))))


@operator(Example(size=5))
def binomial(ndim: int, size: int | Sequence[int]) -> Operation:
    """Smooth with a row of Pascal's triangle, such as (1, 2, 1) / 4.

    Parameters
    ----------
    size : int, or one for each axis
        The number of taps. Their variance is (size - 1) / 4.

    See Also
    --------
    gaussian : The limit for many taps, with any standard deviation.

    Notes
    -----
    Along each axis, the taps are::

        w[k] = comb(size - 1, k) / 2**(size - 1),   k = 0, ..., size - 1

    Examples
    --------
    >>> gf.binomial(np.array([[0, 0, 8, 0, 0]], np.uint8), 3)
    array([[0., 2., 4., 2., 0.]], dtype=float32)
    """
    return Separable(SeparableMask(map(binomial_taps, _check_sizes(size, ndim))))


@operator(Example(narrow=0.8, wide=1.6))
def difference_of_gaussians(
    ndim: int, narrow: float | Sequence[float], wide: float | Sequence[float]
) -> Operation:
    """Keep the detail between two scales: a narrow Gaussian less a wide one.

    Each Gaussian puts the plane that best fits its valid pixels in place of the missing ones. So a
    slope gives 0 right up to a hole, where the difference of two calls of `gaussian` does not.

    Parameters
    ----------
    narrow, wide : float, or one for each axis
        The two standard deviations, in pixels.

    See Also
    --------
    bandpass : Keeps a band that is specified by its frequencies.
    laplace : The operator that a difference of two close Gaussians approximates, up to a factor.

    Notes
    -----
    For an image f without missing pixels::

        out = gaussian(f, narrow) - gaussian(f, wide)

    Examples
    --------
    >>> spot = np.pad([[1.0]], 8)
    >>> gf.difference_of_gaussians(spot, 1, 1.6)[8, 8].round(3)
    np.float64(0.097)
    """
    inner, outer = _check_sigmas(narrow, "narrow", ndim), _check_sigmas(wide, "wide", ndim)
    if any(a > b for a, b in zip(inner, outer, strict=True)):
        raise ValueError(f"narrow={narrow} must not be more than wide={wide}")
    return _DifferenceOfGaussians(inner, outer)


@operator(Example(sigma=1, amount=1.5))
def unsharp(ndim: int, sigma: float | Sequence[float], *, amount: float = 1) -> Operation:
    """Sharpen: add to the image its difference from a Gaussian blur.

    The blur steps around missing pixels, as `gaussian` does.

    Parameters
    ----------
    sigma : float, or one for each axis
        The blur's standard deviation, in pixels.
    amount : float
        How much of the difference to add.

    See Also
    --------
    highpass : Keeps the detail alone.
    wiener : Sharpens an image whose blur is known.

    Notes
    -----
    This is unsharp masking. For an image f::

        out = f + amount * (f - gaussian(f, sigma))

    Examples
    --------
    >>> edge = np.array([[50, 50, 50, 150, 150, 150]], np.uint8)
    >>> gf.unsharp(edge, 0.7, dtype=np.uint8)
    array([[ 50,  49,  28, 172, 151, 150]], dtype=uint8)
    """
    return _Unsharp(
        _gaussian_mask(_check_sigmas(sigma, "sigma", ndim)), checks.number(amount, "amount")
    )


def _check_method(method: str) -> str:
    return checks.choice(method, "method", ("auto", "separable", "direct", "fft"))


def _check_sizes(size: object, ndim: int) -> tuple[int, ...]:
    return checks.per_axis(size, "size", ndim, checks.integer, min=1, max=checks.MAX_TAPS)


def _check_sigmas(sigma: object, name: str, ndim: int, truncate: float = 4) -> tuple[float, ...]:
    """Return one sigma for each axis, none of which makes a mask longer than `MAX_TAPS`."""
    widest = checks.MAX_TAPS // 2 / truncate
    return checks.per_axis(sigma, name, ndim, checks.number, min=0, max=widest)


def _gaussian_mask(
    sigmas: Sequence[float], orders: tuple[int, ...] | None = None, truncate: float = 4
) -> SeparableMask:
    return SeparableMask(
        gaussian_taps(sigma, truncate, order=order)
        for sigma, order in zip(sigmas, orders or [0] * len(sigmas), strict=True)
    )


def _gaussian_fit(sigmas: Sequence[float], mask: SeparableMask) -> PlaneFit | None:
    """Return the fit under a Gaussian's own weights, or None if it has too many axes for one."""
    if len(sigmas) > plane_fit.MAX_AXES:
        return None
    return PlaneFit.gaussian(sigmas, [size // 2 for size in mask.shape])
