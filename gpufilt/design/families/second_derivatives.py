"""Separable second derivatives: isotropic Laplacians and the steerable family."""

import math

import numpy as np

from ...core import checks
from ...core.dtypes import Floats
from ..optimizer import ansatz
from ..optimizer.ansatz import even_response, odd_response
from ..optimizer.fixed_point import check_denominator
from ..optimizer.grid import Grid, Norm, Weight, make_grid
from ..optimizer.problem import fit, fit_linear
from ..results import Laplacian, SecondDerivatives
from .gradients import gradient

_MAX_LAPLACIAN_SIZE = 15
_MAX_STEERABLE_SIZE = 11
# The best 5 x 5 design passes this much noise. A larger mask may fall back on its integers.
_HARMLESS_NOISE = 0.25


def laplacian(
    size: int,
    *,
    ndim: int = 2,
    weight: Weight = 4,
    norm: Norm = "l2",
    denominator: int | None = None,
) -> Laplacian:
    """Design the Laplacian that treats all directions most alike.

    The second difference is the classical one of this size, such as ``[1, -2, 1]``. The smoother
    across it is optimised, so that a wave in any direction is answered as one along an axis is.
    As each size has its own reference, errors do not compare across sizes.

    Parameters
    ----------
    size : int
        The taps per axis, 3 to 15. An even size puts the result between the pixels.
    ndim : int
        2 or 3.
    weight, norm, denominator
        As in `optimize`. The denominator applies to the smoother alone.

    Returns
    -------
    Laplacian
        ``.second``, ``.smoother`` and ``.error``. As an array it is the whole mask.

    See Also
    --------
    second_derivatives : Design the separate second derivatives.

    Notes
    -----
    Let θ = 2πf, and let L and B be the transfer functions of the second difference and the
    smoother. The error is the weighted norm, as in `optimize`, of the deviation::

        d(θy, θx) = L(θy) B(θx) + B(θy) L(θx) - L(|θ|)

    In 3-D there are three terms, each with B along two axes.

    References
    ----------
    Scharr 2000, section 4.6 and table B.4.

    Examples
    --------
    >>> np.asarray(laplacian(3, denominator=256)) * 256
    array([[  48.,  160.,   48.],
           [ 160., -832.,  160.],
           [  48.,  160.,   48.]])
    """
    size = checks.strict_integer(size, "size", min=3, max=_MAX_LAPLACIAN_SIZE)
    denominator = check_denominator(denominator)
    grid = make_grid(checks.strict_integer(ndim, "ndim", min=2, max=3), weight, norm)
    second, smoother = ansatz.lagrange(size, 2), ansatz.smoother(size)
    smoother.check(denominator)
    ideal = even_response(second, np.sqrt(sum(axis**2 for axis in grid.theta)))
    best, error = fit(
        lambda h: laplacian_response(second, smoother(h), *grid.theta) - ideal,
        np.zeros(smoother.count),
        grid,
        denominator,
    )
    return Laplacian(second, smoother.exact(best, denominator), error, ndim)


def laplacian_response(second: Floats, smoother: Floats, *theta: Floats) -> Floats:
    """Return a Laplacian's transfer function, given the wave numbers along each axis."""
    smooth = [even_response(smoother, axis) for axis in theta]
    terms = (
        math.prod(smooth[:index] + smooth[index + 1 :], start=even_response(second, axis))
        for index, axis in enumerate(theta)
    )
    return np.asarray(sum(terms))


def second_derivatives(
    size: int, *, weight: Weight = 4, norm: Norm = "l2", denominator: int | None = None
) -> SecondDerivatives:
    """Design Dyy, Dxy and Dxx so that they steer with the smallest error of direction.

    The second derivative at the angle a is cos²a Dxx + 2 cos a sin a Dxy + sin²a Dyy. Directions
    leave one tap free; it goes to minimise the response when steered along a wave's crests.

    Parameters
    ----------
    size : int
        The taps per axis: odd, 3 to 11.
    weight, norm, denominator
        As in `optimize`.

    Returns
    -------
    SecondDerivatives
        ``.second``, ``.smoother``, ``.mixed`` and ``.error`` in radians.

    See Also
    --------
    gradient : Optimise the direction of first derivatives.
    laplacian : Design an isotropic sum of second derivatives.

    Notes
    -----
    Let θ = 2πf, and let Dxx, Dxy and Dyy stand for their transfer functions. The error is the
    weighted norm, as in `optimize`, of the deviation::

        d(θy, θx) = atan2(-2 Dxy, Dyy - Dxx) / 2 - atan2(θy, θx),   modulo π

    References
    ----------
    Scharr 2000, section 6.2.3 and table B.12.

    Examples
    --------
    >>> second_derivatives(5).second.round(4)
    array([ 0.2085,  0.166 , -0.749 ,  0.166 ,  0.2085])
    """
    size = checks.odd_integer(size, "size", min=3, max=_MAX_STEERABLE_SIZE)
    denominator = check_denominator(denominator)
    grid = make_grid(2, weight, norm)
    second, smoother = ansatz.second_derivative(size), ansatz.smoother(size)
    mixed = ansatz.first_derivative(size)
    mixed.check(denominator)

    def refine(start: SecondDerivatives, denominator: int | None) -> SecondDerivatives:
        # The smoother's outer tap is the free one. Holding it leaves a single optimum.
        outer = start.smoother[-1]
        if denominator is not None:
            outer = round(outer * denominator) / denominator

        def parts(h: Floats) -> tuple[Floats, Floats, Floats]:
            first, middle, last = np.split(h, 3)
            return first, np.append(middle, outer), last

        def deviation(h: Floats) -> Floats:
            first, middle, last = parts(h)
            return steering_error(second(first), smoother(middle), mixed(last), *grid.theta)

        def noise(h: Floats) -> float:
            first, middle, _ = parts(h)
            power = np.sum(second(first) ** 2) * np.sum(smoother(middle) ** 2)
            return max(float(power), _HARMLESS_NOISE)

        beyond = size // 2 + 1
        guess = [start.second[beyond + 1 :], start.smoother[beyond:-1], start.mixed[beyond + 1 :]]
        best, error = fit(deviation, np.concatenate(guess), grid, denominator, noise)
        first, middle, last = parts(best)
        return SecondDerivatives(
            second.exact(first, denominator),
            smoother.exact(middle, denominator),
            mixed.exact(last, denominator),
            error,
        )

    real = _quiet_along_crests(refine(_gradient_twice(size), None), grid)
    if denominator is None:
        return real
    fixed = refine(real, denominator)
    if size > 3:
        # Where the outer taps round to 0, a smaller mask's integers may lie beyond local bounds.
        small = second_derivatives(size - 2, weight=weight, norm=norm, denominator=denominator)
        if small.error < fixed.error:
            return SecondDerivatives(
                np.pad(small.second, 1),
                np.pad(small.smoother, 1),
                np.pad(small.mixed, 1),
                small.error,
            )
    return fixed


def _gradient_twice(size: int) -> SecondDerivatives:
    """Apply the best gradient of half the size twice, which steers as well as that gradient."""
    half = gradient((size + 1) // 2)
    derivative, smoother = half.derivative, half.smoother
    return SecondDerivatives(
        np.convolve(derivative, derivative),
        np.convolve(smoother, smoother),
        np.convolve(derivative, smoother),
        half.error,
    )


def _quiet_along_crests(design: SecondDerivatives, grid: Grid) -> SecondDerivatives:
    """Minimise the response when steered along a wave's crests, without changing any direction.

    It adds a multiple of the second difference to the smoother, which cancels in Dxx - Dyy.
    """
    theta_y, theta_x = grid.theta

    def along_crests(share: Floats) -> Floats:
        smoother = design.smoother + share * design.second
        yy, yx, xx = hessian_response(design.second, smoother, design.mixed, *grid.theta)
        steered = theta_y**2 * xx - 2 * theta_y * theta_x * yx + theta_x**2 * yy
        return np.asarray(steered / (theta_y**2 + theta_x**2))

    share = fit_linear(along_crests, 1, grid).parameters
    size = len(design.smoother)
    outer_taps = (design.smoother + share * design.second)[size // 2 + 1 :]
    smoother = ansatz.smoother(size).exact(outer_taps)
    return SecondDerivatives(design.second, smoother, design.mixed, design.error)


def hessian_response(
    second: Floats, smoother: Floats, mixed: Floats, theta_y: Floats, theta_x: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the transfer functions of Dyy, Dxy and Dxx."""
    return (
        even_response(second, theta_y) * even_response(smoother, theta_x),
        -odd_response(mixed, theta_y) * odd_response(mixed, theta_x),
        even_response(smoother, theta_y) * even_response(second, theta_x),
    )


def steering_error(
    second: Floats, smoother: Floats, mixed: Floats, theta_y: Floats, theta_x: Floats
) -> Floats:
    """Return the angle from a wave's direction to that of the strongest response, in radians."""
    yy, yx, xx = hessian_response(second, smoother, mixed, theta_y, theta_x)
    return np.asarray(np.angle((yy - xx - 2j * yx) * (theta_x - 1j * theta_y) ** 2) / 2)
