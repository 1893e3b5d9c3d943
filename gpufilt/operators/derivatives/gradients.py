"""Derivatives that get directions right, and the Hilbert and Gabor filters."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core import checks
from ...core.masks import SeparableMask
from ...core.taps import gaussian_taps
from ...design import builtin
from ...design.results import Hilbert
from ...engine.operation import Operation, OutputSpec
from ..linear.convolution import Separable
from ..registry import Example, operator
from . import masks as derivative_masks
from .filter_bank import DERIVATIVE, FilterBank, require_axes, width
from .primitives import Bank

_HILBERT_FAMILIES = {f"optimal{size}": design for size, design in builtin.HILBERT.items()}
_OCTAVE_SIGMA_IN_WAVELENGTHS = 3 * math.sqrt(math.log(2) / 2) / math.pi


class Vector2D(NamedTuple):
    y: Any
    x: Any


class Vector3D(NamedTuple):
    z: Any
    y: Any
    x: Any


class Tensor2D(NamedTuple):
    yy: Any
    yx: Any
    xx: Any


class Tensor3D(NamedTuple):
    zz: Any
    zy: Any
    zx: Any
    yy: Any
    yx: Any
    xx: Any


class GaborResponse(NamedTuple):
    real: Any
    imag: Any


@operator(Example(), masks=("family",))
def gradient(
    ndim: int,
    *,
    family: derivative_masks.GradientFamily = "optimal5",
    spacing: float | Sequence[float] = 1,
) -> Operation:
    """Take the first derivative along each of two or three axes.

    Parameters
    ----------
    family : str or design
        "optimal5", "optimal3", "scharr", "sobel", "central5" or "central"; or a result of
        `design.gradient` or `design.derivative`. All have slope 1. A design of even size gives
        the gradient half a pixel before each pixel, along every axis.
    spacing : float, or one for each axis
        The step from one pixel to the next. It is negative where a coordinate falls along its
        axis, as northings do.

    Returns
    -------
    y, x : arrays
        Or z, y, x. In the image's unit per unit of `spacing`.

    References
    ----------
    H. Scharr, Optimale Operatoren in der digitalen Bildverarbeitung, 2000, section 6.2.1.

    Examples
    --------
    >>> y, x = np.mgrid[:9, :9]
    >>> slope = gf.gradient(20 * y - 5 * x, spacing=10)
    >>> print(slope.y[4, 4].round(6), slope.x[4, 4].round(6))
    2.0 -0.5
    """
    require_axes("gradient", ndim, 2, 3)
    return _components(
        derivative_masks.gradient(family, ndim, spacing), Vector2D if ndim == 2 else Vector3D
    )


@operator(Example(family="scharr"), Example(family="sobel", axes=(0, 1, 2)), masks=("family",))
def gradient_magnitude(
    ndim: int,
    *,
    family: derivative_masks.GradientFamily = "optimal5",
    spacing: float | Sequence[float] = 1,
) -> Operation:
    """Measure edges and slopes: the length of the gradient.

    Parameters
    ----------
    family, spacing
        As for `gradient`.

    Examples
    --------
    >>> y, x = np.mgrid[:9, :9]
    >>> print(gf.gradient_magnitude(3 * y + 4 * x)[4, 4].round(6))
    5.0
    """
    require_axes("gradient_magnitude", ndim, 2, 3)
    return FilterBank(derivative_masks.gradient(family, ndim, spacing), "norm")


@operator(Example(spacing=(2, 1)), masks=("family",))
def hessian(
    ndim: int,
    *,
    family: derivative_masks.HessianFamily = "optimal5",
    spacing: float | Sequence[float] = 1,
) -> Operation:
    """Take all second derivatives along two or three axes.

    Parameters
    ----------
    family : str or design
        "optimal5", "optimal3", or a result of `design.second_derivatives`; "central" or
        "central5" for plain differences. Any other family of `gradient` is applied twice.
    spacing : float, or one for each axis
        As for `gradient`.

    Returns
    -------
    yy, yx, xx : arrays
        Or zz, zy, zx, yy, yx, xx. In the image's unit per square unit of `spacing`.

    References
    ----------
    H. Scharr, Optimale Operatoren in der digitalen Bildverarbeitung, 2000, section 6.2.3.

    Examples
    --------
    >>> y, x = np.mgrid[:9, :9]
    >>> print(*(part[4, 4].round(6) for part in gf.hessian(y * y + 3 * y * x - 2 * x * x)))
    2.0 3.0 -4.0
    """
    require_axes("hessian", ndim, 2, 3)
    return _components(
        derivative_masks.hessian(family, ndim, spacing), Tensor2D if ndim == 2 else Tensor3D
    )


@operator(Example(family="optimal3"), masks=("family",))
def laplace(
    ndim: int,
    *,
    family: derivative_masks.LaplaceFamily = "optimal5",
    spacing: float | Sequence[float] = 1,
) -> Operation:
    """Add up the second derivatives along two or three axes.

    The result is negative on a peak. Each axis's term steps around missing pixels by itself.

    Parameters
    ----------
    family : str or design
        "optimal5", "optimal3" or a result of `design.laplacian`, which treat all directions
        alike. Any other family of `hessian` gives its trace: "central" is SciPy's `laplace`.
    spacing : float, or one for each axis
        As for `gradient`.

    References
    ----------
    H. Scharr, Optimale Operatoren in der digitalen Bildverarbeitung, 2000, section 4.6.

    Examples
    --------
    >>> gf.laplace(np.pad([[1.0]], 1), family="central")
    array([[ 0.,  1.,  0.],
           [ 1., -4.,  1.],
           [ 0.,  1.,  0.]])
    """
    require_axes("laplace", ndim, 2, 3)
    return FilterBank(derivative_masks.laplace_terms(family, ndim, spacing), "sums")


@operator(Example(family="optimal7"), masks=("family",))
def hilbert(ndim: int, *, family: str | Hilbert = "optimal19") -> Operation:
    """Shift every wave by a quarter of its period, so that a cosine becomes a sine.

    It works along the last of `axes`: give ``axes=-2`` for y. A short mask cannot shift the
    longest and the shortest waves, so it suits images that are band-passed.

    Parameters
    ----------
    family : str or design
        "optimal3", "optimal7", "optimal11", "optimal15" or "optimal19", by the number of taps;
        or a result of `design.hilbert`.

    References
    ----------
    H. Scharr, Optimale Operatoren in der digitalen Bildverarbeitung, 2000, table B.6.

    Examples
    --------
    >>> gf.hilbert(np.array([[1.0, 0, -1, 0]]), mode="wrap").round(1)
    array([[ 0.,  1.,  0., -1.]])
    """
    derivative_masks.check(family, list(_HILBERT_FAMILIES), Hilbert)
    design = _HILBERT_FAMILIES[family] if isinstance(family, str) else family
    return Separable(SeparableMask([np.ones(1)] * (ndim - 1) + [design.taps]))


@operator(Example(frequency=0.3, angle=0.5, sigma=0.8))
def gabor(
    ndim: int, frequency: float, *, angle: float = 0, sigma: float | None = None
) -> Operation:
    """Pick out one wave locally: convolve with a complex wave under a Gaussian.

    A matching cosine of amplitude A gives A/2 times its cosine and its sine, as in scikit-image.

    Parameters
    ----------
    frequency : float
        In cycles per pixel, up to 0.5.
    angle : float
        The direction in which the wave travels, in radians from +x towards +y.
    sigma : float, optional
        The Gaussian's standard deviation, in pixels. By default it is 0.56 wavelengths, which
        passes one octave.

    Returns
    -------
    real, imag : arrays
        Their `hypot` is a measure of texture. The real part keeps a little of the local mean:
        0.2 % with the default `sigma`.

    References
    ----------
    J. Daugman, J. Opt. Soc. Am. A 2(7), 1985.

    Examples
    --------
    >>> stripes = 10 * np.cos(2 * np.pi * np.arange(32) / 8) * np.ones((32, 1))
    >>> print(np.hypot(*gf.gabor(stripes, 1 / 8, mode="wrap")).mean().round(2))
    5.0
    """
    require_axes("gabor", ndim, 2)
    frequency = checks.positive(frequency, "frequency", max=0.5)
    angle = checks.number(angle, "angle")
    if sigma is None:
        sigma = width(_OCTAVE_SIGMA_IN_WAVELENGTHS / frequency, f"at frequency={frequency}, sigma")
    sigma = width(sigma, "sigma")
    radius = math.ceil(4 * sigma)
    phase = -2 * np.pi * frequency * np.arange(-radius, radius + 1)  # convolving turns the mask
    y, x = (
        gaussian_taps(sigma, radius=radius) * np.exp(1j * phase * share)
        for share in (math.sin(angle), math.cos(angle))
    )
    pairs = (y.real, x.real), (-y.imag, x.imag), (y.real, x.imag), (y.imag, x.real)
    masks = tuple(map(SeparableMask, pairs))
    results = OutputSpec("real", "value", masks[0].total), DERIVATIVE._replace(name="imag")
    return FilterBank(masks, "sums", results, GaborResponse)


def _components(masks: Bank, result_type: Any) -> Operation:
    results = tuple(DERIVATIVE._replace(name=name) for name in result_type._fields)
    return FilterBank(masks, "each", results, result_type)
