"""Gradients with the smallest error of direction that their size allows."""

import math

import numpy as np

from ...core import checks
from ...core.dtypes import Floats, Values
from ..optimizer import ansatz
from ..optimizer.ansatz import Ansatz, even_response, odd_response, plane_response
from ..optimizer.fixed_point import check_denominator
from ..optimizer.grid import Norm, Weight, make_grid
from ..optimizer.problem import fit, fit_direction
from ..results import Gradient, HexagonalGradient

_MAX_SIZE = 13  # at this size the error is already below the rounding of float32
_MAX_HEXAGONAL_SIZE = 7
_HARMLESS_NOISE_PER_AXIS = 0.4  # lets a large mask fall back on the integers of a small one
_ROW_SPACING = math.sqrt(3) / 2


def gradient(
    size: int,
    *,
    ndim: int = 2,
    smoother_size: int | None = None,
    weight: Weight = 4,
    norm: Norm = "l2",
    denominator: int | None = None,
) -> Gradient:
    """Design the separable gradient with the smallest error of direction.

    Only the direction is optimised: the components share an isotropic low-pass.

    Parameters
    ----------
    size : int
        The taps of the derivative, 2 to 13. An even size puts the result between the pixels.
    ndim : int
        2 or 3.
    smoother_size : int, optional
        The taps of the smoother, by default `size`; 1 is no smoothing. Odd if `size` is odd, and
        even if it is even, so that all components belong to the same point.
    weight, norm, denominator
        As in `optimize`. Integer taps are sought among those that pass little more noise than
        the real optimum, or no more than a 3 x 3 gradient.

    Returns
    -------
    Gradient
        ``.derivative`` (slope 1), ``.smoother`` (sum 1) and ``.error`` in radians.

    See Also
    --------
    derivative : Optimise the magnitude of a derivative in 1-D.
    second_derivatives : Optimise the direction of second derivatives.
    gpufilt.gradient : Apply the design to an image.

    Notes
    -----
    Let θ = 2πf, and let iD and B be the transfer functions of the derivative and the smoother. The
    error is the weighted norm, as in `optimize`, of the deviation::

        d(θy, θx) = atan2(D(θy) B(θx), B(θy) D(θx)) - atan2(θy, θx)

    In 3-D, |d|² is the sum of the squared errors of azimuth and elevation.

    References
    ----------
    Scharr 2000, section 6.2.1 and table B.11.

    Examples
    --------
    >>> design = gradient(5, denominator=256)
    >>> design.derivative * 256
    array([-24., -80.,   0.,  80.,  24.])
    >>> design.smoother * 256
    array([  7.,  63., 116.,  63.,   7.])
    """
    size = checks.strict_integer(size, "size", min=2, max=_MAX_SIZE)
    width = size if smoother_size is None else smoother_size
    width = checks.strict_integer(width, "smoother_size", min=1, max=_MAX_SIZE)
    if (size - width) % 2:
        parity = "odd" if size % 2 else "even"
        raise ValueError(f"smoother_size must be {parity} like size={size}, got {width}")
    denominator = check_denominator(denominator)
    grid = make_grid(checks.strict_integer(ndim, "ndim", min=2, max=3), weight, norm)
    derivative, smoother = ansatz.first_derivative(size), ansatz.smoother(width)
    derivative.check(denominator)
    smoother.check(denominator)
    split = derivative.count

    def deviation(h: Floats) -> Values:
        return direction_error(derivative(h[:split]), smoother(h[split:]), *grid.theta)

    def noise(h: Floats) -> float:
        along, across = np.sum(derivative(h[:split]) ** 2), np.sum(smoother(h[split:]) ** 2)
        return max(float(along * across ** (ndim - 1)), _HARMLESS_NOISE_PER_AXIS**ndim)

    # Directions are right if the derivative's response is θ times the smoother's: a 1-D problem
    # of the same form, and a start that holds for any size.
    line = make_grid(1)
    (theta,) = line.theta
    start = fit_direction(
        lambda h: (
            theta * even_response(smoother(h[split:]), theta)
            + 1j * odd_response(derivative(h[:split]), theta)
        ),
        np.full_like(theta, np.pi / 4),
        split + smoother.count,
        line,
    ).parameters
    best, error = fit(deviation, start, grid, denominator, noise)
    if denominator is not None and min(size - 1, width) > 2:
        # Where the outer taps round to 0, a smaller mask's integers may lie beyond local bounds.
        small = gradient(
            size - 2,
            ndim=ndim,
            smoother_size=width - 2,
            weight=weight,
            norm=norm,
            denominator=denominator,
        )
        if small.error < error:
            return Gradient(
                np.pad(small.derivative, 1), np.pad(small.smoother, 1), small.error, ndim
            )
    return Gradient(
        derivative.exact(best[:split], denominator),
        smoother.exact(best[split:], denominator),
        error,
        ndim,
    )


def direction_error(derivative: Floats, smoother: Floats, *theta: Floats) -> Values:
    """Return the error of a gradient's direction in radians, for waves in the first quadrant.

    In 3-D, the real part is the error of azimuth and the imaginary part that of elevation.
    """
    *_, theta_y, theta_x = theta
    slope = [odd_response(derivative, axis) for axis in theta]
    smooth = [even_response(smoother, axis) for axis in theta]
    gy, gx = slope[-2] * smooth[-1], smooth[-2] * slope[-1]
    if len(theta) == 2:
        return np.asarray(np.arctan2(gy, gx) - np.arctan2(theta_y, theta_x))
    gt, gy, gx = slope[0] * (smooth[1] * smooth[2]), smooth[0] * gy, smooth[0] * gx
    azimuth = np.arctan2(gy, gx) - np.arctan2(theta_y, theta_x)
    elevation = np.arctan2(gt, np.sqrt(gy**2 + gx**2))
    return np.asarray(azimuth + 1j * (elevation - np.arctan2(theta[0], np.hypot(theta_y, theta_x))))


def hexagonal_gradient(size: int, *, weight: Weight = 4, norm: Norm = "l2") -> HexagonalGradient:
    """Design the gradient with the smallest error of direction on a hexagonal grid.

    Neighbours are 1 apart, and rows √3/2.

    Parameters
    ----------
    size : int
        The pixels across the hexagon: 3 for the six neighbours, 5 or 7 for more rings of them.
    weight, norm
        As in `optimize`.

    Returns
    -------
    HexagonalGradient
        The masks ``.y`` and ``.x``, with columns half a pixel apart, and ``.error`` in radians.

    See Also
    --------
    gradient : Design a gradient for the square grid.

    Notes
    -----
    Let θ = 2πf, and let iGy and iGx be the transfer functions of the two masks, each of slope 1.
    The error is the weighted norm, as in `optimize`, of the deviation::

        d(θy, θx) = atan2(Gy, Gx) - atan2(θy, θx)

    References
    ----------
    Scharr 2000, section 6.2.2.

    Examples
    --------
    >>> hexagonal_gradient(3).x.round(3)
    array([[ 0.   , -0.166,  0.   ,  0.166,  0.   ],
           [-0.334,  0.   ,  0.   ,  0.   ,  0.334],
           [ 0.   , -0.166,  0.   ,  0.166,  0.   ]])
    """
    size = checks.odd_integer(size, "size", min=3, max=_MAX_HEXAGONAL_SIZE)
    grid = make_grid(2, weight, norm)
    shape = (size, 2 * size - 1)
    row, column = np.meshgrid(*map(ansatz.offsets, shape), indexing="ij")
    inside = ((row + column) % 2 == 0) & (abs(row) + abs(column) < size)
    y, x = row[inside] * _ROW_SPACING, column[inside] / 2
    along_y, along_x = _odd_in_first(y, x), _odd_in_first(x, y)
    split = along_y.count

    theta_y, theta_x = grid.theta
    waves = np.sin(theta_y[..., None] * y + theta_x[..., None] * x)
    best, error = fit_direction(
        lambda h: waves @ along_x(h[split:]) + 1j * (waves @ along_y(h[:split])),
        np.arctan2(theta_y, theta_x),
        split + along_x.count,
        grid,
    )
    masks = np.zeros((2, *shape))
    masks[:, inside] = along_y(best[:split]), along_x(best[split:])
    return HexagonalGradient(masks[0], masks[1], error)


def hexagonal_response(mask: Floats, theta_y: Floats, theta_x: Floats) -> Floats:
    """Return the transfer function of one component, without its factor i."""
    return plane_response(mask, theta_y * _ROW_SPACING, theta_x / 2).imag


def _odd_in_first(along: Floats, across: Floats) -> Ansatz:
    """Return the masks on these points: odd with slope 1 in `along`, and even in `across`."""
    quadrant = sorted({(a, abs(b)) for a, b in zip(along, across, strict=True) if a > 0})
    masks = [np.sign(along) * ((abs(along) == a) & (abs(across) == b)) for a, b in quadrant]
    return ansatz.constrained(np.array(masks), along)
