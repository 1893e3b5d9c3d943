"""Polynomial maps of the plane. Shifts and affine maps are those of degree 0 and 1.

A map is an array of shape (2, terms). Its rows give the moved y and x, and its columns multiply
1, y, x, y**2, y*x, x**2, y**3 and so on, as in `skimage.transform.PolynomialTransform`.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core.masks import Weights

MAX_DEGREE = 5
IDENTITY = np.array([[0.0, 1, 0], [0, 0, 1]])


def powers(degree: int) -> list[tuple[int, int]]:
    """Return the powers of y and x in each term."""
    return [(total - of_x, of_x) for total in range(degree + 1) for of_x in range(total + 1)]


def count_terms(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


def degree_of(coefficients: Weights) -> int:
    return (math.isqrt(8 * coefficients.shape[1] + 1) - 3) // 2


def terms(y: NDArray[Any], x: NDArray[Any], degree: int) -> Weights:
    """Return the value of each term at these positions, along a new first axis."""
    return np.array([y**of_y * x**of_x for of_y, of_x in powers(degree)], np.float64)


def evaluate(coefficients: Weights, y: ArrayLike, x: ArrayLike) -> Weights:
    """Return the moved y and x of these positions, along a new first axis."""
    at = np.asarray(y, np.float64), np.asarray(x, np.float64)
    return np.tensordot(coefficients, terms(*at, degree_of(coefficients)), 1)


def moved_origin(coefficients: Weights, y: float, x: float) -> Weights:
    """Return the map that gives at (0, 0) what this one gives at (y, x)."""
    order = powers(degree_of(coefficients))
    binomials = [
        [
            math.comb(i, k) * math.comb(j, n) * float(y) ** (i - k) * float(x) ** (j - n)
            if k <= i and n <= j
            else 0
            for k, n in order
        ]
        for i, j in order
    ]
    return np.asarray(coefficients @ np.array(binomials))


def derivative(coefficients: Weights, axis: int) -> Weights:
    """Return the derivative of a map along y or x, with as many terms as the map."""
    order, result = powers(degree_of(coefficients)), np.zeros_like(coefficients)
    for column, (of_y, of_x) in zip(coefficients.T, order, strict=True):
        if power := (of_y, of_x)[axis]:
            result[:, order.index((of_y - 1 + axis, of_x - axis))] = power * column
    return result


@np.errstate(over="ignore", invalid="ignore")  # an absurd map has bounds that are not finite
def bounds(coefficients: Weights, rows: slice, columns: slice) -> tuple[Weights, Weights]:
    """Return a lower and an upper bound of the moved y and x of a rectangle of pixels.

    They are exact for an affine map, and close where a map bends little within the rectangle.
    """
    half_y, half_x = ((part.stop - 1 - part.start) / 2 for part in (rows, columns))
    centred = moved_origin(coefficients, rows.start + half_y, columns.start + half_x)
    centre, centred[:, 0] = centred[:, 0].copy(), 0
    spread = evaluate(np.abs(centred), half_y, half_x)
    return centre - spread, centre + spread


def largest(coefficients: Weights, rows: slice, columns: slice) -> Weights:
    """Return a bound of the magnitudes of the moved y and x of a rectangle of pixels."""
    return np.asarray(np.abs(bounds(coefficients, rows, columns)).max(axis=0))


def from_matrix(matrix: Weights) -> Weights:
    """Return the map of an affine matrix, whose columns multiply (y, x, 1)."""
    return matrix[:2, [2, 0, 1]]


def to_matrix(coefficients: Weights) -> Weights:
    """Return a map of degree 1 as an affine matrix of shape (3, 3)."""
    return np.vstack([coefficients[:, [1, 2, 0]], [0, 0, 1]])
