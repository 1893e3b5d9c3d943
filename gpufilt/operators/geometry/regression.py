"""Linear regression of vectors, and the search for its inliers.

The search is for the least trimmed squares, by Rousseeuw and Van Driessen's concentration steps:
fit a few observations exactly, and then refit again and again to the half that lies nearest.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.masks import Weights

_COVERAGE = 0.48
"""The share of the observations that a trimmed fit explains. Half may be false, and a few more."""
_SAMPLE = 3000
"""The search looks at no more observations than this."""
_STARTS = 300
"""If half of the observations are false, all these triples hold one with a chance of 4e-18."""
_FINALISTS = 10
_STEPS = 30
_CUTOFF = 3
"""In median distances. For normal errors in the plane it is 3.5 deviations, and keeps 99.8 %."""
_LEAST_SINGULAR_VALUE = 1e-9


class Regression(NamedTuple):
    """The problem `solution @ terms = values`, with one observation in each column."""

    terms: Weights
    values: Weights
    weights: Weights

    def subset(self, chosen: NDArray[Any]) -> "Regression":
        return Regression(*(array[..., chosen] for array in self))

    def solve(self) -> tuple[Weights, int]:
        """Return the weighted least-squares solution, and the rank of the terms."""
        root = np.sqrt(self.weights)
        solution, _, rank, _ = np.linalg.lstsq(
            (self.terms * root).T, (self.values * root).T, rcond=_LEAST_SINGULAR_VALUE
        )
        return np.asarray(solution.T, np.float64), int(rank)

    def refit(self, solution: Weights, chosen: NDArray[Any]) -> Weights:
        """Fit some observations. What they leave open stays as it is in `solution`."""
        part = self.subset(chosen)
        return solution + part._replace(values=part.values - solution @ part.terms).solve()[0]

    @np.errstate(over="ignore")  # an infinite distance is as false as a huge one
    def squared_residuals(self, solutions: Weights) -> Weights:
        """Return the squared distance of each observation from one solution, or from several."""
        return np.asarray(np.square(solutions @ self.terms - self.values).sum(axis=-2))


def robust_inliers(
    regression: Regression, nested: Sequence[int], tolerance: float
) -> NDArray[np.bool_]:
    """Return which observations agree with the majority. Those within `tolerance` always do.

    `nested` has the numbers of leading terms that make simpler models, and last the number of all.
    The fit of each model is a start for the next, since many random observations are rarely all
    true.
    """
    random, count = np.random.default_rng(0), len(regression.weights)
    sample = regression.subset(random.choice(count, min(count, _SAMPLE), replace=False))
    solution = np.zeros((len(regression.values), 0))
    for size in nested:
        model = sample._replace(terms=sample.terms[:size])
        simpler = np.pad(solution, [(0, 0), (0, size - solution.shape[1])])
        solution = _least_trimmed_squares(model, simpler, random)
        solution, limit = _gather_inliers(model, solution, tolerance)
    return regression.squared_residuals(solution) <= limit


def _least_trimmed_squares(
    regression: Regression, guess: Weights, random: np.random.Generator
) -> Weights:
    """Return the solution that fits the half nearest to it best."""
    size, count = regression.terms.shape
    picks = np.array([random.choice(count, size, replace=False) for _ in range(_STARTS)])
    terms, values = (np.moveaxis(array[:, picks], 1, 0) for array in regression[:2])
    starts = values @ np.linalg.pinv(terms, _LEAST_SINGULAR_VALUE)
    finalists = starts[np.argsort(_trimmed_sums(regression, starts))[:_FINALISTS]]
    solutions = np.array([_concentrate(regression, start) for start in (guess, *finalists)])
    return np.asarray(solutions[np.argmin(_trimmed_sums(regression, solutions))])


def _concentrate(regression: Regression, solution: Weights) -> Weights:
    """Refit to the nearest half until that gains less than a hundredth."""
    last = math.inf
    for _ in range(_STEPS):
        squares = regression.squared_residuals(solution)
        nearest = _nearest_half(regression, squares)
        if (total := squares[nearest].sum()) >= 0.99 * last:
            break
        solution, last = regression.refit(solution, nearest), total
    return solution


def _gather_inliers(
    regression: Regression, solution: Weights, tolerance: float
) -> tuple[Weights, float]:
    """Widen a trimmed fit to all that agree. Return it, and its limit on squared residuals."""
    squares = regression.squared_residuals(solution)
    inliers = np.sort(_nearest_half(regression, squares))
    for _ in range(_STEPS):
        # A fit to few observations lies closer to them than the truth does.
        small_sample = 1 + 5 / max(len(inliers) - len(regression.terms), 1)
        limit = max(np.median(squares[inliers]) * (_CUTOFF * small_sample) ** 2, tolerance**2)
        last, inliers = inliers, np.flatnonzero(squares <= limit)
        if np.array_equal(inliers, last):
            break
        solution = regression.refit(solution, inliers)
        squares = regression.squared_residuals(solution)
    return solution, float(limit)


def _trimmed_sums(regression: Regression, solutions: Weights) -> Weights:
    half = _count_half(regression)
    squares = np.partition(regression.squared_residuals(solutions), half - 1)
    return np.asarray(squares[:, :half].sum(axis=1))


def _nearest_half(regression: Regression, squares: Weights) -> NDArray[np.intp]:
    half = _count_half(regression)
    return np.argpartition(squares, half - 1)[:half]


def _count_half(regression: Regression) -> int:
    """Return how many observations a trimmed fit explains: more than half if they are few."""
    size, count = regression.terms.shape
    return int(max(math.ceil(_COVERAGE * count), min(2 * size, (count + size + 1) // 2)))
