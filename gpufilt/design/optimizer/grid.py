"""The wave numbers on which a design is judged, with their weights (Scharr 2000, chapter 4)."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from ...core.dtypes import Floats, Values

Norm: TypeAlias = Literal["l2", "max"]
Weight: TypeAlias = float | Callable[..., ArrayLike]

_POINTS_PER_AXIS = {1: 512, 2: 64, 3: 32}


@dataclass(frozen=True, eq=False)
class Grid:
    """Wave numbers in radians per pixel, as an open mesh, and the weight of each point."""

    theta: tuple[Floats, ...]
    weight: Floats
    norm: Norm

    def weigh(self, deviation: Values) -> Values:
        """Return the flat, weighted residual, whose plain norm is the normalised error."""
        return np.ravel(self.weight * deviation)

    def error(self, deviation: Values) -> float:
        return magnitude(self.weigh(deviation), self.norm)


def magnitude(residual: Values, norm: Norm) -> float:
    """Return the norm of a residual, or infinity where the ansatz is undefined."""
    size = np.linalg.norm(residual, np.inf if norm == "max" else None)
    return float(size) if np.isfinite(size) else math.inf


def make_grid(ndim: int, weight: Weight = 4, norm: Norm = "l2", *, mirrored: bool = True) -> Grid:
    """Build a grid of cell midpoints, which avoids wave number 0, where direction is undefined.

    `mirrored` promises that the deviation has the same magnitude for either sign of each wave
    number. The grid then covers [0, π] along each axis, and otherwise [-π, π].
    """
    if norm not in ("l2", "max"):
        raise ValueError(f"norm must be 'l2' or 'max', got {norm!r}")
    count = _POINTS_PER_AXIS[ndim]
    unit = (np.arange(count) + 0.5) / count
    theta = np.ix_(*[np.pi * (unit if mirrored else 2 * unit - 1)] * ndim)

    # A weight need not share the symmetry, so each point stands in for all its mirror images.
    flips = itertools.product((1, -1) if mirrored else (1,), repeat=ndim)
    images = np.array([_sample(weight, theta, signs) for signs in flips])
    if not images.any():
        raise ValueError("weight is 0 at every frequency; it must be positive somewhere")
    folded = np.linalg.norm(images / images.max(), np.inf if norm == "max" else 2, axis=0)
    return Grid(theta, folded / magnitude(folded.ravel(), norm), norm)


def check_power(weight: object) -> float:
    """Validate a weight that is given as a number, which is a power of the cosine."""
    try:
        return checks.strict_number(weight, "weight", min=0, max=64)
    except TypeError:
        raise TypeError(
            "weight must be a number (the power of the cosine) or a function of frequency, such "
            f"as measure_weight(image) returns; got {type(weight).__name__}"
        ) from None


def _sample(weight: Weight, theta: tuple[Floats, ...], signs: tuple[int, ...]) -> Floats:
    """Evaluate the weight on the grid, with the wave numbers of each axis times its sign."""
    mesh = np.meshgrid(*(s * t.ravel() for s, t in zip(signs, theta, strict=True)), indexing="ij")
    if not callable(weight):
        return np.asarray(np.prod(np.cos(np.array(mesh) / 2), axis=0) ** check_power(weight))
    values = np.asarray(weight(*(axis / (2 * np.pi) for axis in mesh)))
    if values.shape not in ((), mesh[0].shape):
        raise ValueError(
            f"weight must return one value per frequency, shape {mesh[0].shape}, got {values.shape}"
        )
    if values.dtype.kind not in "biuf" or not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError("weight must return real, finite values that are not negative")
    return np.broadcast_to(values.astype(np.float64), mesh[0].shape)
