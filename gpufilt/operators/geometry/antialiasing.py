"""The smoothing that keeps an image from aliasing where a map shrinks it."""

import math

import numpy as np

from ...core.masks import DenseMask, SeparableMask, Weights
from ...core.taps import gaussian_radius, gaussian_taps
from .primitives import ANTIALIASING

_NEGLIGIBLE_SIGMA = 0.2
"""The neighbours' taps are then below 4e-6."""
_NEGLIGIBLE_CORRELATION = 0.05
_MAX_SEPARABLE_SIGMA, _MAX_DENSE_SIGMA = 8192, 256


def sigma_for(shrinking: float) -> float:
    """Return the Gaussian's sigma, in pixels of the source, for shrinking by this factor."""
    return ANTIALIASING.width * math.sqrt(max(shrinking * shrinking - 1, 0))


def mask_for(slopes: Weights) -> SeparableMask | DenseMask | None:
    """Return the mask to smooth with before an affine map of this 2 x 2 matrix, if it shrinks."""
    directions, factors, _ = np.linalg.svd(slopes)
    major, minor = map(sigma_for, factors.tolist())
    if major < _NEGLIGIBLE_SIGMA:
        return None
    _check_sigma(major, _MAX_SEPARABLE_SIGMA, factors[0])
    thick = max(minor, min(major, ANTIALIASING.thinnest))
    covariance = directions * [major**2, thick**2] @ directions.T
    along_y, along_x = np.sqrt(covariance.diagonal())
    if abs(covariance[0, 1]) <= _NEGLIGIBLE_CORRELATION * along_y * along_x:
        return SeparableMask(map(gaussian_taps, np.hypot(*(directions * [major, minor]).T)))

    _check_sigma(major, _MAX_DENSE_SIGMA, factors[0])
    y, x = (np.arange(-gaussian_radius(it), gaussian_radius(it) + 1) for it in (along_y, along_x))
    (yy, yx), (_, xx) = np.linalg.inv(covariance)
    weights = np.exp(-(yy * y[:, None] ** 2 + 2 * yx * y[:, None] * x + xx * x**2) / 2)
    return DenseMask(weights / weights.sum())


def _check_sigma(sigma: float, limit: float, factor: float) -> None:
    if sigma > limit:
        raise ValueError(
            f"the map shrinks by {factor:.4g}, and antialias=True allows such a map "
            f"{limit / ANTIALIASING.width:.0f}; shrink in two steps"
        )


def radius_for(shrinking: float) -> int:
    """Return how far `average_shrunk` reads if a map shrinks by at most this. It may be 0."""
    sigma = min(sigma_for(shrinking), ANTIALIASING.widest)
    return math.ceil(ANTIALIASING.cutoff * sigma) if sigma > ANTIALIASING.fade else 0
