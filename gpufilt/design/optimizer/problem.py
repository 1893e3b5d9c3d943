"""The fits that every family of designs uses, and `optimize`, which is their public form."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from ...core.dtypes import Floats, Values
from ..results import Optimum
from .fixed_point import NoisePower, best_integers, check_denominator
from .grid import Grid, Norm, Weight, make_grid
from .solver import LinearProblem, Point, Problem, descend

Deviation = Callable[[Floats], Values]

_MAX_PARAMETERS = 128
_TOLERANCE = {"l2": 1e-12, "max": 1e-6}


def optimize(
    ansatz: Callable[..., ArrayLike],
    reference: Callable[..., ArrayLike],
    start: ArrayLike,
    *,
    ndim: int = 1,
    weight: Weight = 4,
    norm: Norm = "l2",
    denominator: int | None = None,
    mirrored: bool = False,
) -> Optimum:
    """Find the parameters that bring any function of frequency closest to a reference.

    Frequencies are in cycles per pixel, one array per axis, y before x.

    Parameters
    ----------
    ansatz : callable
        ``ansatz(parameters, *frequencies)``, real or complex: a transfer function, or anything
        formed from some. Meet a constraint by eliminating a parameter. NaN marks parameters
        that are not allowed.
    reference : callable
        ``reference(*frequencies)``, the ideal.
    start : array_like
        The first guess, up to 128 numbers. A linear ansatz reaches the global optimum from
        anywhere, any other the local one near the start.
    ndim : int
        The number of axes, 1 to 3.
    weight : float or callable
        How much each frequency matters. A number n stands for the product of cos(πf)ⁿ over the
        axes: 0 is flat, and 4 is the spectrum of white noise after ``[1, 4, 6, 4, 1] / 16``.
        A function is called as ``weight(*frequencies)``; `measure_weight` makes one from an image.
    norm : {"l2", "max"}
        Minimise the weighted root mean square of the deviation, or its weighted maximum.
    denominator : int, optional
        Allow only integers over this number, and find the best by branch and bound. A search
        that outgrows its limit returns the best point so far with a `RuntimeWarning`.
    mirrored : bool
        Promise that |d| does not depend on the sign of any frequency. The grid (512, 64² or 32³
        midpoints) then covers 0 to 0.5 rather than -0.5 to 0.5, and is twice as fine.

    Returns
    -------
    Optimum
        ``.parameters`` and ``.error``.

    See Also
    --------
    measure_weight : Make a weight from an image.
    mask_from_response : Fit the taps of a mask to a response directly.

    Notes
    -----
    With the deviation d = ansatz - reference and the weight w on a grid of frequencies, it
    minimises::

        l2:   error = sqrt(Σ w² |d|² / Σ w²)
        max:  error = max(w |d|) / max(w)

    The methods are Gauss-Newton for "l2" and sequential linear programming for "max".

    References
    ----------
    H. Scharr, Optimale Operatoren in der digitalen Bildverarbeitung, Heidelberg 2000, chapter 4.

    Examples
    --------
    The smoother ``[b, 1 - 2b, b]`` closest to a Gaussian of deviation 0.7, in 64ths:

    >>> best = optimize(
    ...     lambda b, f: 1 - 2 * b[0] + 2 * b[0] * np.cos(2 * np.pi * f),
    ...     lambda f: np.exp(-2 * (np.pi * 0.7 * f) ** 2),
    ...     [0.25],
    ...     denominator=64,
    ... )
    >>> best.parameters * 64
    array([15.])
    """
    for name, function in (("ansatz", ansatz), ("reference", reference)):
        if not callable(function):
            raise TypeError(f"{name} must be a function of frequency, got {function!r}")
    guess = np.atleast_1d(start)
    if guess.dtype.kind not in "iuf" or guess.ndim != 1 or not 0 < guess.size <= _MAX_PARAMETERS:
        raise ValueError(f"start must be a list of 1 to {_MAX_PARAMETERS} numbers, got {start!r}")
    denominator = check_denominator(denominator)
    grid = make_grid(
        checks.strict_integer(ndim, "ndim", min=1, max=3), weight, norm, mirrored=mirrored
    )
    frequencies = np.meshgrid(*(axis.ravel() / (2 * np.pi) for axis in grid.theta), indexing="ij")

    def sampled(name: str, result: ArrayLike) -> Values:
        values = np.asarray(result)
        if values.shape not in ((), grid.weight.shape) or values.dtype.kind not in "biufc":
            raise ValueError(
                f"{name} must return one number per frequency, shape {grid.weight.shape}, "
                f"got {values.dtype} of shape {values.shape}"
            )
        return values.astype(np.result_type(values, np.float64))

    ideal = sampled("reference", reference(*frequencies))
    if not np.isfinite(ideal).all():
        raise ValueError("reference must be finite at every frequency")

    def deviation(parameters: Floats) -> Values:
        return np.asarray(sampled("ansatz", ansatz(parameters.copy(), *frequencies)) - ideal)

    return Optimum(*fit(deviation, guess.astype(np.float64), grid, denominator))


def fit(
    deviation: Deviation,
    start: Floats,
    grid: Grid,
    denominator: int | None = None,
    noise: NoisePower | None = None,
) -> Point:
    """Minimise any deviation, beginning at `start`."""

    def residual(parameters: Floats) -> Values:
        return grid.weigh(deviation(parameters))

    if grid.norm == "max":
        # Least squares is cheap, and ends close enough for the linear programmes to converge fast.
        start = _solve(Problem(residual, "l2"), start).parameters
    return _solve(Problem(residual, grid.norm), start, denominator, noise)


def fit_linear(
    deviation: Deviation, count: int, grid: Grid, denominator: int | None = None
) -> Point:
    """Minimise a deviation that is linear in its `count` parameters."""

    def residual(parameters: Floats) -> Values:
        return grid.weigh(deviation(parameters))

    start = np.zeros(count)
    if grid.norm == "max":
        start = _solve(LinearProblem(residual, "l2", count), start).parameters
    return _solve(LinearProblem(residual, grid.norm, count), start, denominator)


def fit_direction(vector: Deviation, angle: Floats, count: int, grid: Grid) -> Point:
    """Minimise the difference between `angle` and the argument of a complex `vector`.

    The vector must be linear in its `count` parameters.
    """
    turn = np.exp(-1j * angle)
    # Start by minimising the component normal to `angle`: it is linear, and 0 where the error is.
    start = fit_linear(
        lambda h: (vector(h) * turn).imag, count, Grid(grid.theta, grid.weight, "l2")
    ).parameters
    return fit(lambda h: np.angle(vector(h) * turn), start, grid)


def _solve(
    problem: Problem, start: Floats, denominator: int | None = None, noise: NoisePower | None = None
) -> Point:
    """Find the real optimum near `start`, and then the best integers if there is a denominator."""
    point = descend(problem, start, list(range(len(start))), _TOLERANCE[problem.norm])
    if point.error == np.inf:
        raise ValueError(f"ansatz must be finite at every frequency for start={start.tolist()}")
    if denominator is None or not len(start):
        return point
    return best_integers(problem, point.parameters, denominator, noise)
