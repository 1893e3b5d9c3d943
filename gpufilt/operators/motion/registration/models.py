"""Fits a model to tie points, and no more of one than they can support."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...geometry import polynomials
from ...geometry.fitting import Fit, fit_map
from .sampling import Points
from .tie_points import Box, TiePoints

_ERROR_FLOOR = 0.03
"""The part of a match's error, in pixels, that no strength removes."""
_NEGLIGIBLE_ERROR, _SMALL_ERROR, _MAX_ERROR = 0.02, 0.15, 1
"""Standard errors at which a model can do no harm, is fixed by the tie points, and is useless."""
_SIGNIFICANT = 5  # standard errors
_IMMEASURABLE = 0.01  # pixels
_CELLS = 4


@dataclass(frozen=True)
class Model:
    """A polynomial map from the reference's pixels to where the moving image shows them."""

    fit: Fit
    errors: NDArray[np.float64]
    """Its standard error at points all over the overlap, in pixels."""

    def __call__(self, points: Points) -> Points:
        moved = polynomials.evaluate(self.fit.coefficients, points[..., 0], points[..., 1])
        return np.moveaxis(moved, 0, -1)

    def misses(self, ties: TiePoints) -> NDArray[np.float64]:
        """Return the distance by which it misses each tie point."""
        return np.asarray(np.hypot(*(self(ties.points) - ties.moved).T))


def choose_model(
    ties: TiePoints, overlap: Box, max_degree: int, min_degree: int = 1
) -> tuple[Model, int]:
    """Return the map of the highest degree that the tie points call for. There must be some.

    A higher degree is taken if it clearly differs from the lower, and does not swing wildly where
    there are no tie points. Up to `min_degree`, it is also taken if it can do no harm. Also return
    the highest degree that the tie points fix, even if its further terms were too small to keep.
    """
    probes = overlap.probes()
    chosen, fixed_degree = _fit(ties, 0, probes), 0
    for degree in range(1, max_degree + 1):
        if len(ties.points) / ties.redundancy < polynomials.count_terms(degree):
            break
        with suppress(ValueError):  # the points lie on one line or curve
            model = _fit(ties, degree, probes)
            change, error = np.hypot(*(model(probes) - chosen(probes)).T), model.errors.max()
            is_needed = (change > _SIGNIFICANT * model.errors).any() and error <= _MAX_ERROR
            if is_needed or (degree <= min_degree and error <= _NEGLIGIBLE_ERROR):
                chosen = model
            if chosen is model or error <= _SMALL_ERROR:
                fixed_degree = degree
    return _snapped(chosen, probes), fixed_degree


def _snapped(model: Model, probes: Points) -> Model:
    """Return a shift by whole pixels for a model that is next to one, so that values stay exact."""
    shifts = model(probes) - probes
    whole = np.rint(shifts[0])
    if np.abs(shifts - whole).max() > _IMMEASURABLE:
        return model
    coefficients = polynomials.from_matrix(np.column_stack([np.eye(2), whole]))
    return replace(model, fit=model.fit._replace(coefficients=coefficients))


def _fit(ties: TiePoints, degree: int, probes: Points) -> Model:
    weights = 1 / (ties.errors**2 + _ERROR_FLOOR**2)
    fit = fit_map(
        ties.points, ties.moved, degree, weights=weights, robust=True, tolerance=_ERROR_FLOOR
    )
    points, weights = ties.points[fit.inliers], weights[fit.inliers]
    misses = ties.moved[fit.inliers] - polynomials.evaluate(fit.coefficients, *points.T).T
    centre, spread = points.mean(axis=0), np.ptp(points, axis=0) + 1
    terms, at_probes = (
        polynomials.terms(y, x, degree)
        for y, x in (((it - centre) / spread).T for it in (points, probes))
    )
    # Each column says how the fit at one probe depends on each tie point.
    influence = (terms * weights).T @ np.linalg.solve((terms * weights) @ terms.T, at_probes)

    scatter = max(float(np.mean(weights[:, None] * misses**2)), 0.25)
    by_noise = scatter * ties.redundancy * (influence**2).T @ (1 / weights)
    # Shadows and relief mislead whole regions alike, so each also counts as one observation.
    cell = ((points - points.min(axis=0)) * _CELLS // spread).astype(int) @ (_CELLS, 1)
    pulls = np.zeros((_CELLS**2, len(probes), 2))
    np.add.at(pulls, cell, influence[..., None] * misses[:, None])
    by_region = (pulls**2).mean(axis=-1).sum(axis=0)
    return Model(fit, np.sqrt(np.maximum(by_noise, by_region)))
