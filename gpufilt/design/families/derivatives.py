"""Odd filters in 1-D: first derivatives and Hilbert filters."""

import numpy as np

from ...core import checks
from ...core.dtypes import Floats
from ..optimizer import ansatz
from ..optimizer.ansatz import Ansatz, odd_response
from ..optimizer.fixed_point import check_denominator
from ..optimizer.grid import Grid, Norm, Weight, make_grid
from ..optimizer.problem import fit, fit_linear
from ..optimizer.solver import Point
from ..results import MAX_POLE, Derivative, Hilbert

_MAX_SIZE = 127
_MAX_RECURSIVE_SIZE = 31


def derivative(
    size: int,
    *,
    recursive: bool = False,
    weight: Weight = 4,
    norm: Norm = "l2",
    denominator: int | None = None,
) -> Derivative:
    """Design the first derivative of unit slope that is closest to the ideal one.

    Parameters
    ----------
    size : int
        The number of taps, 2 to 127. An even size puts the result half-way between samples.
    recursive : bool
        Add a first-order recursive filter, run in both directions, and optimise its pole too.
        The size is then at most 31.
    weight, norm, denominator
        As in `optimize`. The denominator applies to the pole too.

    Returns
    -------
    Derivative
        ``.taps``, ``.pole`` and ``.error``. As an array it is the whole impulse response.

    See Also
    --------
    gradient : Optimise the direction of a gradient in 2-D or 3-D.
    hilbert : Design an odd filter of constant gain.

    Notes
    -----
    Let θ = 2πf, and let tap h[r] lie r pixels from the middle. The error is the weighted norm, as
    in `optimize`, of the deviation::

        d(θ) = R(θ) Σ h[r] sin(rθ) - θ,   subject to Σ r h[r] = 1
        R(θ) = (1 - p)² / (1 + p² - 2p cos θ)

    The pole p is 0 unless `recursive` is set.

    References
    ----------
    Scharr 2000, chapter 4 and tables B.2 and B.3.

    Examples
    --------
    >>> derivative(5, denominator=256).taps * 256
    array([  33., -194.,    0.,  194.,  -33.])
    >>> round(derivative(3, recursive=True).pole, 4)
    -0.3197
    """
    size = checks.strict_integer(
        size, "size", min=2, max=_MAX_RECURSIVE_SIZE if recursive else _MAX_SIZE
    )
    denominator = check_denominator(denominator)
    grid = make_grid(1, weight, norm)
    mask = ansatz.first_derivative(size)
    mask.check(denominator)
    if not recursive:
        parameters, error = _fit_taps(mask, 0.0, grid, denominator)
        return Derivative(mask.exact(parameters, denominator), error)

    def deviation(parameters: Floats) -> Floats:
        pole = parameters[0] if abs(parameters[0]) <= MAX_POLE else np.nan
        return derivative_deviation(mask(parameters[1:]), pole, *grid.theta)

    start = _recursive_start(mask, Grid(grid.theta, grid.weight, "l2"))
    parameters, error = fit(deviation, start, grid, denominator)
    return Derivative(mask.exact(parameters[1:], denominator), error, parameters[0])


def derivative_deviation(taps: Floats, pole: float, theta: Floats) -> Floats:
    """Return a derivative's transfer function minus the ideal one, without their factor i."""
    recursion = (1 - pole) ** 2 / (1 + pole**2 - 2 * pole * np.cos(theta))
    return np.asarray(odd_response(taps, theta) * recursion - theta)


def _fit_taps(mask: Ansatz, pole: float, grid: Grid, denominator: int | None = None) -> Point:
    return fit_linear(
        lambda h: derivative_deviation(mask(h), pole, *grid.theta), mask.count, grid, denominator
    )


def _recursive_start(mask: Ansatz, grid: Grid) -> Floats:
    """Return a first guess of the pole and the taps' parameters.

    For a given pole the problem is linear, which leaves a search in one variable.
    """
    from scipy.optimize import minimize_scalar

    pole = minimize_scalar(lambda pole: _fit_taps(mask, pole, grid).error, bounds=(-0.95, 0.5)).x
    return np.append(pole, _fit_taps(mask, pole, grid).parameters)


def hilbert(
    size: int,
    *,
    weight: Weight | None = None,
    norm: Norm = "l2",
    denominator: int | None = None,
) -> Hilbert:
    """Design a Hilbert filter, which turns a cosine into a sine as SciPy's does.

    Parameters
    ----------
    size : int
        The number of taps: odd, 3 to 127.
    weight : float or callable, optional
        As in `optimize`, but the default is sin²(2πf), for band-passed data, as no mask can follow
        the ideal's jump at f = 0. Every other tap is then 0, so the useful sizes are 3, 7, 11, ...
    norm, denominator
        As in `optimize`.

    Returns
    -------
    Hilbert
        ``.taps`` and ``.error``.

    See Also
    --------
    derivative : Design an odd filter whose gain grows with frequency.

    Notes
    -----
    Let θ = 2πf, and let tap h[r] lie r pixels from the middle. The error is the weighted norm, as
    in `optimize`, of the deviation::

        d(θ) = Σ h[r] sin(rθ) + 1,   for 0 < θ < π

    References
    ----------
    Scharr 2000, chapter 4 and tables B.5 and B.6.

    Examples
    --------
    >>> hilbert(7, denominator=256).taps * 256
    array([  28.,    0.,  153.,    0., -153.,    0.,  -28.])
    """
    size = checks.odd_integer(size, "size", min=3, max=_MAX_SIZE)
    denominator = check_denominator(denominator)
    grid = make_grid(1, _mid_band if weight is None else weight, norm)
    mask = ansatz.unconstrained(ansatz.odd_masks(size)[:: 2 if weight is None else 1])
    parameters, error = fit_linear(
        lambda h: odd_response(mask(h), *grid.theta) + 1, mask.count, grid, denominator
    )
    return Hilbert(mask.exact(parameters, denominator), error)


def _mid_band(frequency: Floats) -> Floats:
    return np.sin(2 * np.pi * frequency) ** 2
