"""Masks from least-squares fits, and the predicted error of interpolation, after He 1988."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from ...core.dtypes import Floats
from .responses import (
    broadcast_to_axes,
    check_mask,
    check_shape,
    scaled_to_unit_sum,
    solve_toeplitz,
    transfer_function,
)

_MAX_DEGREE = 20
_MAX_EQUATION_ENTRIES = 1 << 26


def polynomial_smoother(
    size: int | Sequence[int], degree: int | Sequence[int], *, ndim: int = 2, falloff: float = 0
) -> Floats:
    """Design the mask that fits a polynomial to its window and takes the value at the centre.

    It removes noise with less blur than a mean. With no falloff it is Savitzky and Golay's.

    Parameters
    ----------
    size : int, or one for each axis
        The number of taps, odd.
    degree : int, or one for each axis
        The highest power of each coordinate, less than `size`. A lower one smooths more.
    ndim : int
        The axes of the mask, 1 to 3.
    falloff : float
        A pixel at distance d counts with 1 / (1 + falloff * d**2). A higher one smooths less.

    Returns
    -------
    ndarray
        Correlation weights, which sum to 1.

    See Also
    --------
    mask_from_response : Design a mask for a wanted response.

    Notes
    -----
    On an image u, the mask gives p(0) for the polynomial p that minimises::

        Σ (p(x) - u(x))² / (1 + falloff · |x|²)

    The sum runs over the offsets x from the centre of the window.

    References
    ----------
    He 1988, section 3.4.

    Examples
    --------
    >>> (35 * polynomial_smoother(5, 2, ndim=1)).round(6)
    array([-3., 12., 17., 12., -3.])
    """
    shape = _odd_shape(size, ndim)
    falloff = checks.strict_number(falloff, "falloff", min=0, max=1e9)
    degrees = [
        checks.strict_integer(power, "degree", min=0, max=min(taps - 1, _MAX_DEGREE))
        for power, taps in zip(broadcast_to_axes(degree, "degree", ndim), shape, strict=True)
    ]
    if np.prod(shape) * np.prod(np.add(degrees, 1)) > _MAX_EQUATION_ENTRIES:
        raise ValueError(f"size and degree must be smaller, got {size!r} and {degree!r}")
    offsets = [np.arange(taps) - taps // 2 for taps in shape]
    legendre = (
        np.polynomial.legendre.legvander(x / max(x[-1], 1), power)
        for x, power in zip(offsets, degrees, strict=True)
    )
    basis = functools.reduce(np.kron, legendre)
    roots = np.ravel(1 + falloff * sum(x**2 for x in np.ix_(*offsets))) ** -0.5
    mask = basis[len(basis) // 2] @ np.linalg.pinv(basis * roots[:, None]) * roots
    return np.asarray(mask).reshape(shape)


def inverse_mask(mask: ArrayLike, size: int | Sequence[int], *, unit_sum: bool = False) -> Floats:
    """Design the mask that best undoes another, so that the two are closest to a unit impulse.

    Parameters
    ----------
    mask : array_like
        Weights in 1 to 3 dimensions. The centre of n is number n // 2.
    size : int, or one for each axis
        The result's number of taps, odd.
    unit_sum : bool
        Divide the result by its sum, so that it keeps the mean.

    Returns
    -------
    ndarray
        Correlation weights if `mask` is, and convolution weights if it is those.

    See Also
    --------
    mask_from_response : Design a mask for an inverse given in the frequency domain.

    Notes
    -----
    With * for convolution and δ for the unit impulse, the result g minimises::

        Σ ((g * mask)[x] - δ[x])²

    References
    ----------
    He 1988, section 2.3.6.

    Examples
    --------
    >>> inverse_mask([0.1, 0.8, 0.1], 3).round(2)
    array([-0.16,  1.29, -0.16])
    """
    from scipy.signal import correlate

    weights = check_mask(mask, "mask")
    if not weights.any():
        raise ValueError("mask is all zeros, and has no inverse")
    shape = _odd_shape(size, weights.ndim)
    padded = np.pad(
        weights, [(n, n + 1 - m % 2) for n, m in zip(shape, weights.shape, strict=True)]
    )
    middle = (
        slice(m // 2 - n // 2, m // 2 + n // 2 + 1)
        for n, m in zip(shape, padded.shape, strict=True)
    )
    inverse = solve_toeplitz(correlate(padded, padded), np.flip(padded[tuple(middle)]))
    return scaled_to_unit_sum(inverse) if unit_sum else inverse


def interpolation_error(image: ArrayLike, offset: float | Sequence[float]) -> float:
    """Predict the RMS error of linear interpolation from an image's own spectrum.

    The image is taken as periodic and band-limited, so crop or taper one whose edges differ much.

    Parameters
    ----------
    image : array_like
        A profile, image or volume without missing pixels.
    offset : float, or one for each axis
        Where between two pixels to interpolate, from 0 to 1. The error is largest at 0.5.

    Returns
    -------
    float
        In the image's unit.

    See Also
    --------
    interpolator : Design taps that err less than linear interpolation.

    Notes
    -----
    Let U be the image's discrete Fourier transform divided by its number of pixels. Along an axis
    with the offset t, linear interpolation has the gain H, relative to an exact shift::

        H(f) = (1 - t) exp(-2πi f t) + t exp(2πi f (1 - t))
        error = sqrt(Σ |U(f)|² |1 - Π H|²)

    The sum runs over the frequencies, and the product over the axes.

    References
    ----------
    He 1988, section 2.5.

    Examples
    --------
    >>> wave = np.cos(2 * np.pi * np.arange(16) / 8)
    >>> round(interpolation_error(wave, 0.5), 3)
    0.054
    """
    if np.ma.is_masked(image):
        raise ValueError("image must have no missing pixels, but some are masked")
    pixels = check_mask(image, "image")
    offsets = [
        checks.strict_number(t, "offset", min=0, max=1)
        for t in broadcast_to_axes(offset, "offset", pixels.ndim)
    ]
    gains = (
        transfer_function([1 - t, t], origin=t)(np.fft.fftfreq(length))
        for t, length in zip(offsets, pixels.shape, strict=True)
    )
    errors = (1 - functools.reduce(np.multiply.outer, gains)) * np.fft.fftn(pixels, norm="forward")
    return float(np.linalg.norm(errors))


def _odd_shape(size: int | Sequence[int], ndim: int) -> tuple[int, ...]:
    shape = check_shape(size, "size", ndim)
    if not all(taps % 2 for taps in shape):
        raise ValueError(f"size must be odd, got {size!r}")
    return shape
