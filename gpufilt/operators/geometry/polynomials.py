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
    return coefficients @ np.array(binomials)


def from_matrix(matrix: Weights) -> Weights:
    """Return the map of an affine matrix, whose columns multiply (y, x, 1)."""
    return matrix[:2, [2, 0, 1]]


def to_matrix(coefficients: Weights) -> Weights:
    """Return a map of degree 1 as an affine matrix of shape (3, 3)."""
    return np.vstack([coefficients[:, [1, 2, 0]], [0, 0, 1]])
