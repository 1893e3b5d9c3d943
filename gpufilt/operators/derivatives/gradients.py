"""The gradient, the Hessian and the Laplacian, and the Hilbert and Gabor filters."""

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
from ..linear.operations import Fitted
from ..linear.plane_fit import PlaneFit
from ..registry import Example, operator
from .filter_bank import DERIVATIVE, FilterBank
from .masks import (
    GradientFamily,
    HessianFamily,
    LaplaceFamily,
    check_family,
    check_sigma,
    gradient_bank,
    hessian_bank,
    laplace_bank,
)
from .primitives import Bank

_HILBERT_FAMILIES = {f"optimal{size}": design for size, design in builtin.HILBERT.items()}
_OCTAVE_SIGMA_IN_WAVELENGTHS = 3 * math.sqrt(math.log(2) / 2) / math.pi


class Vector2D(NamedTuple):
    """The components of a vector at each pixel."""

    y: Any
    x: Any


class Vector3D(NamedTuple):
    """The components of a vector at each voxel."""

    z: Any
    y: Any
    x: Any


class Tensor2D(NamedTuple):
    """The upper triangle of a symmetric 2 x 2 matrix at each pixel."""

    yy: Any
    yx: Any
    xx: Any


class Tensor3D(NamedTuple):
    """The upper triangle of a symmetric 3 x 3 matrix at each voxel."""

    zz: Any
    zy: Any
    zx: Any
    yy: Any
    yx: Any
    xx: Any


class GaborResponse(NamedTuple):
    """The real and the imaginary part of the response to a Gabor filter."""

    real: Any
    imag: Any


@operator(Example(), masks=("family",))
def gradient(
    ndim: int,
    *,
    family: GradientFamily = "optimal5",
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

    See Also
    --------
    gradient_magnitude : The length of the gradient.
    directional_derivative : The derivative along any angle.
    hessian : The second derivatives.

    Notes
    -----
    Each component correlates the image f with the family's derivative D along its own axis, and
    with the family's smoother S along the others::

        y = Dy Sx f / spacing_y
        x = Sy Dx f / spacing_x

    The optimal families choose D and S together, to minimise the error in the gradient's direction.

    Missing pixels count as the plane that best fits the valid ones under the mask, so a slope holds
    right up to a hole. With ``mode="constant", cval=np.nan`` it also holds up to the image's edge.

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
    checks.require_axes(ndim, "gradient", 2, 3)
    return _plan_components(
        gradient_bank(family, ndim, spacing), Vector2D if ndim == 2 else Vector3D
    )


@operator(Example(family="scharr"), Example(family="sobel", axes=(0, 1, 2)), masks=("family",))
def gradient_magnitude(
    ndim: int,
    *,
    family: GradientFamily = "optimal5",
    spacing: float | Sequence[float] = 1,
) -> Operation:
    """Measure edges and slopes: the length of the gradient.

    Parameters
    ----------
    family, spacing
        As for `gradient`.

    Returns
    -------
    array
        The length of the gradient, in the image's unit per unit of `spacing`.

    See Also
    --------
    gradient : The components of the gradient.
    orientation : The direction and strength of the gradient over a window.

    Notes
    -----
    With the components gy and gx of `gradient`, and a third along three axes::

        result = sqrt(gy^2 + gx^2)

    Examples
    --------
    >>> y, x = np.mgrid[:9, :9]
    >>> print(gf.gradient_magnitude(3 * y + 4 * x)[4, 4].round(6))
    5.0
    """
    checks.require_axes(ndim, "gradient_magnitude", 2, 3)
    return FilterBank(gradient_bank(family, ndim, spacing), "norm")


@operator(Example(spacing=(2, 1)), masks=("family",))
def hessian(
    ndim: int,
    *,
    family: HessianFamily = "optimal5",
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

    See Also
    --------
    laplace : The sum of the second derivatives along the axes.
    ridges : Lines, from the Hessian's eigenvalues at several scales.
    gradient : The first derivatives.

    Notes
    -----
    The image f is correlated with the family's second derivative L, first derivative D or
    smoother S along each axis::

        yy = Ly Sx f / spacing_y^2
        yx = Dy Dx f / (spacing_y spacing_x)
        xx = Sy Lx f / spacing_x^2

    Missing pixels count as a local plane, as in `gradient`, so a hole adds no curvature.

    References
    ----------
    H. Scharr, Optimale Operatoren in der digitalen Bildverarbeitung, 2000, section 6.2.3.

    Examples
    --------
    >>> y, x = np.mgrid[:9, :9]
    >>> print(*(part[4, 4].round(6) for part in gf.hessian(y * y + 3 * y * x - 2 * x * x)))
    2.0 3.0 -4.0
    """
    checks.require_axes(ndim, "hessian", 2, 3)
    return _plan_components(
        hessian_bank(family, ndim, spacing), Tensor2D if ndim == 2 else Tensor3D
    )


@operator(Example(family="optimal3"), masks=("family",))
def laplace(
    ndim: int,
    *,
    family: LaplaceFamily = "optimal5",
    spacing: float | Sequence[float] = 1,
) -> Operation:
    """Add up the second derivatives along two or three axes.

    The result is negative on a peak.

    Parameters
    ----------
    family : str or design
        "optimal5", "optimal3" or a result of `design.laplacian`, which treat all directions
        alike. Any other family of `hessian` gives its trace: "central" is SciPy's `laplace`.
    spacing : float, or one for each axis
        As for `gradient`.

    Returns
    -------
    array
        The Laplacian, in the image's unit per square unit of `spacing`.

    See Also
    --------
    hessian : Each second derivative by itself.

    Notes
    -----
    The image f is correlated with the family's second derivative L along one axis and its
    smoother S along the others, and the terms are added::

        result = Ly Sx f / spacing_y^2 + Sy Lx f / spacing_x^2

    Missing pixels count as a local plane, as in `gradient`.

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
    checks.require_axes(ndim, "laplace", 2, 3)
    return FilterBank(laplace_bank(family, ndim, spacing), "sums")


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

    See Also
    --------
    gabor : A quadrature pair for one frequency and direction.
    oriented_energy : The energy of a steerable quadrature pair.

    Notes
    -----
    The mask has odd symmetry. Its frequency response approximates that of the Hilbert transform::

        H(k) = -i sign(k)

    Missing pixels count as a local plane, as in `gradient`.

    References
    ----------
    H. Scharr, Optimale Operatoren in der digitalen Bildverarbeitung, 2000, table B.6.

    Examples
    --------
    >>> gf.hilbert(np.array([[1.0, 0, -1, 0]]), mode="wrap").round(1)
    array([[ 0.,  1.,  0., -1.]])
    """
    check_family(family, list(_HILBERT_FAMILIES), Hilbert)
    design = _HILBERT_FAMILIES[family] if isinstance(family, str) else family
    mask = SeparableMask([design.taps])
    transform = Fitted(mask, PlaneFit.for_masks([mask]))
    transform.halo = (0,) * (ndim - 1) + transform.halo
    return transform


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

    See Also
    --------
    oriented_energy : A measure of texture whose angle may change from pixel to pixel.
    hilbert : A quarter-period shift along one axis.

    Notes
    -----
    The image is convolved with this mask, where G is a Gaussian that sums to 1 and has a radius
    of ceil(4 sigma)::

        G(y, x) exp(2 pi i frequency (x cos(angle) + y sin(angle)))

    Missing pixels count as a local plane, as in `gradient`.

    References
    ----------
    J. Daugman, J. Opt. Soc. Am. A 2(7), 1985.

    Examples
    --------
    >>> stripes = 10 * np.cos(2 * np.pi * np.arange(32) / 8) * np.ones((32, 1))
    >>> print(np.hypot(*gf.gabor(stripes, 1 / 8, mode="wrap")).mean().round(2))
    5.0
    """
    checks.require_axes(ndim, "gabor", 2)
    frequency = checks.positive(frequency, "frequency", max=0.5)
    angle = checks.number(angle, "angle")
    if sigma is None:
        sigma = check_sigma(
            _OCTAVE_SIGMA_IN_WAVELENGTHS / frequency, f"at frequency={frequency}, sigma"
        )
    sigma = check_sigma(sigma, "sigma")
    radius = math.ceil(4 * sigma)
    phase = -2 * np.pi * frequency * np.arange(-radius, radius + 1)  # convolution mirrors the mask
    y, x = (
        gaussian_taps(sigma, radius=radius) * np.exp(1j * phase * share)
        for share in (math.sin(angle), math.cos(angle))
    )
    pairs = (y.real, x.real), (-y.imag, x.imag), (y.real, x.imag), (y.imag, x.real)
    masks = tuple(map(SeparableMask, pairs))
    results = OutputSpec("real", "value", masks[0].total), DERIVATIVE._replace(name="imag")
    return FilterBank(masks, "sums", results, GaborResponse)


def _plan_components(masks: Bank, result_type: Any) -> Operation:
    """Plan a bank whose responses are the fields of `result_type`."""
    results = tuple(DERIVATIVE._replace(name=name) for name in result_type._fields)
    return FilterBank(masks, "each", results, result_type)
