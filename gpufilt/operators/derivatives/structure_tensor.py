"""The structure tensor, and the local orientation that follows from it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core import checks
from ...core.masks import SeparableMask, Weights
from ...core.taps import gaussian_taps, window_taps
from ...engine.operation import Context, Operation, OutputSpec
from ..registry import Example, operator
from . import primitives
from .gradients import Tensor2D, Tensor3D
from .masks import (
    MAX_SIGMA,
    GradientFamily,
    gradient_bank,
)
from .primitives import TensorMasks


class Orientation(NamedTuple):
    """The direction of the gradient around each pixel, how clear it is, and how strong."""

    angle: Any
    coherence: Any
    energy: Any


class _StructureTensor(Operation):
    """Computes the tensor's components, or its orientation if `result_type` is `Orientation`."""

    def __init__(self, masks: TensorMasks, result_type: Any, pool_bands: object) -> None:
        self.halo, self.result_type, self._masks = masks.halo, result_type, masks
        self.bands = "pooled" if checks.flag(pool_bands, "pool_bands") else "apart"
        self.results = tuple(
            OutputSpec(name, "angle" if name == "angle" else "other")
            for name in result_type._fields
        )
        self.temporaries = len(masks.gradient) + 6  # needed only if it takes several launches

    def apply(self, context: Context) -> None:
        primitives.structure_tensor(
            context.backend,
            context.source,
            context.targets,
            self._masks,
            pools_bands=self.bands == "pooled",
            as_orientation=self.result_type is Orientation,
        )


@operator(
    Example(rho=0.6, family="scharr"),
    Example(rho=7, family="central"),  # too wide for one launch on a GPU
    Example(rho=(0, 0.3, 0.3), family="central", axes=(-3, -2, -1)),
    masks=("family",),
)
def structure_tensor(
    ndim: int,
    rho: float | Sequence[float],
    *,
    sigma: float | Sequence[float] = 0,
    family: GradientFamily = "optimal5",
    spacing: float | Sequence[float] = 1,
    pool_bands: bool = False,
) -> Operation:
    """Average the products of the gradient's components, along two or three axes.

    Parameters
    ----------
    rho : float, or one for each axis
        The standard deviation of the Gaussian window, in pixels. Its radius is ceil(3 rho).
    sigma : float, or one for each axis
        The standard deviation of a Gaussian that smooths the image first, as `gaussian` does.
    family, spacing
        As for `gradient`.
    pool_bands : bool
        Give one tensor for all bands: the mean of the products over the bands that are valid at
        each pixel. The bands' axis is the last that is not filtered, and the results lack it.

    Returns
    -------
    yy, yx, xx : arrays
        Or zz, zy, zx, yy, yx, xx. In the square of the gradient's unit.

    See Also
    --------
    orientation : The angle, coherence and energy of the 2-D tensor.
    gradient : The derivatives whose products it averages.

    Notes
    -----
    Let g be the gradient of the smoothed image, and W the Gaussian window::

        J[i, j] = W * (g[i] g[j])

    The gradient puts a local plane in place of missing pixels, as `gradient` does, and the window
    leaves them out. The border rule extends the image, and not the products.

    References
    ----------
    J. Bigün and G. Granlund, Optimal orientation detection of linear symmetry, ICCV 1987.
    S. Di Zenzo, A note on the gradient of a multi-image, CVGIP 33(1), 1986.

    Examples
    --------
    >>> y, x = np.mgrid[:15, :15]
    >>> print(*(part[7, 7].round(6) for part in gf.structure_tensor(2 * y + 3 * x, 1)))
    4.0 6.0 9.0
    """
    checks.require_axes(ndim, "structure_tensor", 2, 3)
    masks = _build_masks(ndim, rho, sigma, family, spacing)
    return _StructureTensor(masks, Tensor2D if ndim == 2 else Tensor3D, pool_bands)


@operator(Example(rho=1, pool_bands=True, tolerance=1e-4), masks=("family",))
def orientation(
    ndim: int,
    rho: float | Sequence[float],
    *,
    sigma: float | Sequence[float] = 0,
    family: GradientFamily = "optimal5",
    spacing: float | Sequence[float] = 1,
    pool_bands: bool = False,
) -> Operation:
    """Measure the direction of local texture, how clear it is, and how strong.

    Parameters
    ----------
    rho, sigma, family, spacing, pool_bands
        As for `structure_tensor`, whose eigenvalues are a >= b below.

    Returns
    -------
    angle : array
        The gradient's direction, from -π/2 to π/2, in radians from +x towards +y. Stripes and
        edges run at right angles to it.
    coherence : array
        (a - b) / (a + b): 1 for parallel stripes, and 0 where no direction is preferred.
    energy : array
        a + b, the mean square of the gradient. Where it is 0, so are the other two.

    See Also
    --------
    structure_tensor : The tensor itself.
    oriented_smoothing : Smoothing along a given direction.
    ridges : The direction of single lines.

    Notes
    -----
    From the components of the structure tensor::

        angle = atan2(2 yx, xx - yy) / 2
        coherence = sqrt((xx - yy)^2 + 4 yx^2) / (xx + yy)
        energy = xx + yy

    Examples
    --------
    >>> y, x = np.mgrid[:21, :21]
    >>> found = gf.orientation(np.sin(0.5 * (y + x)), 2)
    >>> print(np.degrees(found.angle[10, 10]).round(3), found.coherence[10, 10].round(3))
    45.0 1.0
    """
    checks.require_axes(ndim, "orientation", 2)
    return _StructureTensor(
        _build_masks(ndim, rho, sigma, family, spacing), Orientation, pool_bands
    )


def _build_masks(
    ndim: int, rho: object, sigma: object, family: GradientFamily, spacing: object
) -> TensorMasks:
    """Return the tensor's masks. The smoothing by `sigma` is folded into the gradient's."""
    window = [window_taps(r) for r in _check_sigmas(rho, "rho", ndim)]
    blur = [gaussian_taps(s) for s in _check_sigmas(sigma, "sigma", ndim)]

    def blurred(taps: Sequence[Weights]) -> SeparableMask:
        return SeparableMask(map(np.convolve, taps, blur))

    gradient = tuple(blurred(mask.taps) for mask in gradient_bank(family, ndim, spacing))
    return TensorMasks(gradient, SeparableMask(window))


def _check_sigmas(value: object, name: str, ndim: int) -> tuple[float, ...]:
    return checks.per_axis(value, name, ndim, checks.number, min=0, max=MAX_SIGMA)
