"""Dense masks that smooth along one direction."""

import math

import numpy as np

from ...core import checks
from ...core.dtypes import Floats
from ..optimizer import ansatz
from ..optimizer.ansatz import plane_response
from ..optimizer.grid import Grid, Norm, Weight, check_power, make_grid
from ..optimizer.problem import fit_direction, fit_linear
from ..results import DiffusionStencil, SteerableSmoothing

_MAX_SIZE = 9

# Second differences along x, the diagonal (+y, +x), y, and the other diagonal.
_DIFFERENCES = np.array(
    [
        [[0, 0, 0], [1, -2, 1], [0, 0, 0]],
        [[1, 0, 0], [0, -2, 0], [0, 0, 1]],
        [[0, 1, 0], [0, -2, 0], [0, 1, 0]],
        [[0, 0, 1], [0, -2, 0], [1, 0, 0]],
    ],
    dtype=np.float64,
)


def steerable_smoothing(
    size: int, *, true_angles: bool = True, weight: Weight = 4, norm: Norm = "l2"
) -> SteerableSmoothing:
    """Design smoothing that steers to any angle and gives no neighbour a negative weight.

    It averages without overshoot, as filling a gap needs. The price is that it is no consistent
    diffusion: strengths (1, 0) act as diffusivities of about (0.75, 0.25).

    Parameters
    ----------
    size : int
        The taps per axis: odd, 3 to 9.
    true_angles : bool
        Let each tap be strongest when steered straight at it. Freeing that gains little.
    weight, norm
        As in `optimize`.

    Returns
    -------
    SteerableSmoothing
        ``.at(angle)``, the masks ``.isotropic`` (a Laplacian of gain 1), ``.cosine`` and
        ``.sine``, and ``.error`` in radians.

    See Also
    --------
    diffusion_stencil : Design a consistent 3 x 3 stencil for one angle.

    Notes
    -----
    Let θ = 2πf, and let C and S be the transfer functions of ``cosine`` and ``sine``. The error is
    the weighted norm, as in `optimize`, of the deviation::

        d(θy, θx) = atan2(-S, -C) / 2 - atan2(θy, θx),   modulo π

    Off the centre, ``isotropic`` is sqrt(cosine² + sine²), so no steered weight is negative there.

    References
    ----------
    Scharr 2000, section 6.2.4 and table B.13.

    Examples
    --------
    >>> steerable_smoothing(5).at(0.0)[2].round(3)
    array([ 0.063,  0.124, -0.778,  0.124,  0.063])
    """
    size = checks.odd_integer(size, "size", min=3, max=_MAX_SIZE)
    grid = make_grid(2, weight, norm)
    # A tap's cosine and sine weights are the two parts of one complex number.
    y, x = np.meshgrid(ansatz.offsets(size), ansatz.offsets(size), indexing="ij")
    harmonic = np.sign((x + 1j * y) ** 2)
    near, far = np.minimum(abs(y), abs(x)), np.maximum(abs(y), abs(x))
    rings = [(near == a) & (far == b) for b in range(1, size // 2 + 1) for a in range(b + 1)]
    masks = [harmonic * ring for ring in rings]
    if not true_angles:
        masks += [mask.real for mask in masks if mask.real.any() and mask.imag.any()]

    # Directions do not depend on the scale, so the four nearest taps stay at 1.
    responses = np.stack([plane_response(mask, *grid.theta) for mask in masks], axis=-1)
    best, error = fit_direction(
        lambda h: -(responses[..., 0] + responses[..., 1:] @ h),
        2 * np.arctan2(*grid.theta),
        len(masks) - 1,
        grid,
    )
    pair = np.tensordot(np.append(1, best), masks, axes=1)
    pair /= np.sum(np.abs(pair) * x**2) / 2
    isotropic = np.abs(pair)
    isotropic[size // 2, size // 2] = -isotropic.sum()
    return SteerableSmoothing(isotropic, pair.real, pair.imag, error / 2)


def diffusion_stencil(
    angle: float, *, consistent: bool = True, weight: Weight = 4, norm: Norm = "l2"
) -> DiffusionStencil:
    """Design the 3 x 3 stencil that comes closest to ``[1, -2, 1]`` turned to an angle.

    Parameters
    ----------
    angle : float
        The direction of diffusion, in radians from +x towards +y.
    consistent : bool
        Be exact on quadratic polynomials, which leaves one free weight of the four.
    weight, norm
        As in `optimize`, but a number n is cos(πf)ⁿ of the frequency along `angle` alone.

    Returns
    -------
    DiffusionStencil
        ``.taps``, ``.angle`` and ``.error``.

    See Also
    --------
    steerable_smoothing : Design masks that steer to any angle with no negative neighbour.

    Notes
    -----
    Let θ = 2πf, and let H be the transfer function of the stencil. The error is the weighted norm,
    as in `optimize`, of the deviation::

        d(θy, θx) = H(θy, θx) - (2 cos(θx cos(angle) + θy sin(angle)) - 2)

    References
    ----------
    Scharr 2000, section 7.1.

    Examples
    --------
    >>> diffusion_stencil(np.pi / 8).taps.round(2)
    array([[ 0.37, -0.25,  0.02],
           [ 0.46, -1.21,  0.46],
           [ 0.02, -0.25,  0.37]])
    """
    angle = checks.strict_number(angle, "angle")
    grid = stencil_grid(angle, weight, norm)

    def taps(h: Floats) -> Floats:
        return consistent_stencil(angle, h[0]) if consistent else np.tensordot(h, _DIFFERENCES, 1)

    best, error = fit_linear(
        lambda h: stencil_deviation(taps(h), angle, *grid.theta), 1 if consistent else 4, grid
    )
    return DiffusionStencil(taps(best), error, angle)


def stencil_grid(angle: float, weight: Weight = 4, norm: Norm = "l2") -> Grid:
    """Build a stencil's grid, on which a numeric weight follows the frequency along `angle`."""
    if callable(weight):
        return make_grid(2, weight, norm, mirrored=False)
    power = check_power(weight)

    def along(fy: Floats, fx: Floats) -> Floats:
        return np.abs(np.cos(np.pi * (fx * math.cos(angle) + fy * math.sin(angle)))) ** power

    return make_grid(2, along, norm, mirrored=False)


def consistent_stencil(angle: float, corner: float) -> Floats:
    """Return the stencil that is exact on quadratics and has `corner` at the top right."""
    cos, sin = math.cos(angle), math.sin(angle)
    diagonals = cos * sin + 2 * corner
    shares = [cos**2 - diagonals, cos * sin + corner, sin**2 - diagonals, corner]
    return np.tensordot(shares, _DIFFERENCES, 1)


def stencil_deviation(taps: Floats, angle: float, theta_y: Floats, theta_x: Floats) -> Floats:
    """Return a stencil's transfer function minus that of [1, -2, 1] turned to `angle`."""
    ideal = 2 * np.cos(theta_x * math.cos(angle) + theta_y * math.sin(angle)) - 2
    return np.asarray(plane_response(taps, theta_y, theta_x).real - ideal)
