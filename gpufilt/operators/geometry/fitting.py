"""Fits of shifts, affine maps and polynomial maps to control points."""

import reprlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core import checks
from ...core.masks import Weights
from ...engine.containers import on_host
from . import polynomials
from .regression import Regression, robust_inliers

_THINNEST = 1e-3
"""Points are scaled to a square, but no axis by more than this beside the other."""
_ROUNDING = 1e-10
"""Residuals below this share of the largest coordinate are rounding."""
_COEFFICIENT_ERROR = 1e-3
"""How far the rounding of its coefficients may move a polynomial map."""


class Fit(NamedTuple):
    """A map, and how well it fits its control points."""

    coefficients: Weights
    """The map, as `polynomials` describes it. A shift comes as a map of degree 1."""
    inliers: NDArray[np.bool_]
    """For each pair that was given, whether the map was fitted to it."""
    residual: float
    """The root mean square distance by which the map misses its inliers."""


def fit_affine(points: ArrayLike, moved: ArrayLike, *, robust: bool = False) -> Weights:
    """Fit the affine map that takes control points closest to where they moved.

    With points of a reference image and their places in a moving one,
    ``affine_warp(moving, fit_affine(points, moved))`` registers it onto the reference.

    Parameters
    ----------
    points, moved : arrays of shape (n, 2)
        Positions as (y, x). Pairs with a NaN are left out, such as those that `track` has lost.
        At least three must remain that do not lie on one line.
    robust : bool
        Whether to leave out the pairs that disagree with the majority. Up to half of them may be
        false, or move together in another way. The same points always give the same map.

    Returns
    -------
    array of shape (3, 3)
        ``matrix @ (y, x, 1)`` is the moved (y, x, 1).

    See Also
    --------
    affine_warp : Applies the matrix to an image.
    fit_polynomial : Fits a map that bends.
    track : Follows control points through a sequence.

    Notes
    -----
    The fit is by least squares. It minimises::

        sum(|matrix[:2] @ (y, x, 1) - moved|**2)

    A robust fit starts from the map that fits the best half of the pairs (least trimmed squares).
    It then sums over the inliers: the pairs that the map misses by at most three times their median
    distance. The points are centred first, so that large map coordinates cost no precision.

    Examples
    --------
    >>> gf.fit_affine([(0, 0), (10, 0), (0, 10)], [(5, 7), (25, 17), (0, 37)]).round(6)
    array([[ 2. , -0.5,  5. ],
           [ 1. ,  3. ,  7. ],
           [ 0. ,  0. ,  1. ]])
    """
    return polynomials.to_matrix(fit_map(points, moved, 1, robust=robust).coefficients)


def fit_polynomial(
    points: ArrayLike, moved: ArrayLike, degree: int = 2, *, robust: bool = False
) -> Weights:
    """Fit the polynomial map that takes control points closest to where they moved.

    ``polynomial_warp(moving, fit_polynomial(points, moved))`` registers an image by them.
    A polynomial swings away beyond its points, so they should cover the image, corners included.

    Parameters
    ----------
    points, moved : arrays of shape (n, 2)
        Positions as (y, x). Pairs with a NaN are left out. At least as many must remain as the
        polynomial has terms.
    degree : int
        From 1 to 5. These have 3, 6, 10, 15 and 21 terms.
    robust : bool
        Whether to leave out the pairs that disagree with the majority, as in `fit_affine`.

    Returns
    -------
    array of shape (2, terms)
        The rows give the moved y and x. The columns multiply 1, y, x, y**2, y*x, x**2, y**3 and so
        on, as in `skimage.transform.PolynomialTransform`.

    See Also
    --------
    polynomial_warp : Applies the map to an image.
    fit_affine : Fits a map that keeps lines straight.

    Notes
    -----
    The fit is by least squares, on points that are centred and scaled. It minimises::

        sum(|coefficients @ (1, y, x, y**2, y*x, x**2, ...) - moved|**2)

    Examples
    --------
    >>> points = np.argwhere(np.ones((3, 3)))
    >>> gf.fit_polynomial(points, points + points**2 / 10).round(6) + 0
    array([[0. , 1. , 0. , 0.1, 0. , 0. ],
           [0. , 0. , 1. , 0. , 0. , 0.1]])
    """
    degree = checks.integer(degree, "degree", min=1, max=polynomials.MAX_DEGREE)
    return fit_map(points, moved, degree, robust=robust).coefficients


def fit_map(
    points: ArrayLike,
    moved: ArrayLike,
    degree: int,
    *,
    weights: ArrayLike | None = None,
    robust: bool = False,
    tolerance: float = 0,
) -> Fit:
    """Fit a polynomial map of any degree. Degree 0 is a pure shift.

    `weights` multiply the squared distances, and a pair of weight 0 is left out. For the majority
    that a robust fit follows, each pair counts once. It keeps all pairs within `tolerance`.
    """
    before, after = as_points(points, "points"), as_points(moved, "moved")
    if len(before) != len(after):
        raise ValueError(f"points has {len(before)} positions, but moved has {len(after)}")
    weight = np.ones(len(before)) if weights is None else np.asarray(weights, np.float64)
    usable = np.isfinite(before.sum(axis=1) + after.sum(axis=1) + weight) & (weight > 0)
    before, after, needed = before[usable].T, after[usable].T, polynomials.count_terms(degree)
    if usable.sum() < needed:
        name = {0: "a shift", 1: "an affine map"}.get(degree, f"a map of degree {degree}")
        raise ValueError(
            f"points and moved have {usable.sum()} finite pairs; {name} needs {needed}"
        )

    centre, scale = _centre_and_scale(before)
    y, x = (before - centre[:, None]) / scale[:, None]
    regression = Regression(polynomials.terms(y, x, degree), after - before, weight[usable])
    kept = np.ones(len(y), bool)
    if checks.flag(robust, "robust"):
        rounding = _ROUNDING * max(np.abs(before).max(), np.median(np.abs(after)))
        nested = [polynomials.count_terms(lower) for lower in range(degree + 1)]
        kept = robust_inliers(regression, nested, max(tolerance, rounding))
        regression, before = regression.subset(kept), before[:, kept]
    solution, rank = regression.solve()
    if rank < needed:
        subject = "points all" if kept.all() else "the points that agree all"
        curve = "line" if degree == 1 else f"curve of degree {degree}"
        raise ValueError(f"{subject} lie on one {curve}, which leaves the map across it open")

    usable[usable] = kept
    residual = float(np.sqrt(regression.squared_residuals(solution).mean()))
    return Fit(_as_map(solution, centre, scale), usable, residual)


def _centre_and_scale(points: Weights) -> tuple[Weights, Weights]:
    """Return what takes points of shape (2, n) to the square from -1 to 1."""
    low, high = points.min(axis=1), points.max(axis=1)
    half = (high - low) / 2
    return low + half, np.maximum(half, _THINNEST * half.max() or 1)


def _as_map(displacement: Weights, centre: Weights, scale: Weights) -> Weights:
    """Return the map of a displacement that is a polynomial in centred and scaled positions."""
    degree = polynomials.degree_of(displacement)
    centred = displacement / polynomials.terms(scale[0], scale[1], degree)
    coefficients = polynomials.moved_origin(centred, *-centre)
    largest_sum = polynomials.evaluate(np.abs(coefficients), *(np.abs(centre) + scale)).max()
    if degree > 1 and largest_sum * np.finfo(np.float64).eps > _COEFFICIENT_ERROR:
        raise ValueError(
            f"points lie too far from the origin, beside their spread, for a map of degree "
            f"{degree}; subtract their mean, or lower the degree"
        )
    coefficients = np.pad(coefficients, [(0, 0), (0, 0 if degree else 2)])
    coefficients[:, :3] += polynomials.IDENTITY
    return coefficients


def as_points(points: Any, name: str) -> NDArray[np.float64]:
    """Validate (y, x) positions, and return them as a float64 array of shape (n, 2)."""
    try:
        array: NDArray[np.float64] = on_host(points).astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name}={reprlib.repr(points)} is not an array of numbers") from None
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(f"{name} has shape {array.shape}; it must have shape (n, 2), as (y, x)")
    return array
