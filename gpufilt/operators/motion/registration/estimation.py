"""Finds how a moving image is displaced from a reference: a search, refinement, and a model."""

from typing import Any, NamedTuple

import numpy as np

from ....core import checks
from . import tie_points
from .local_motion import measure_local_motion
from .models import Model, choose_model
from .sampling import PointMap, Points
from .search import MAX_REACH, Stage, coarsest_scale, reach_at, search
from .tie_points import Pair, TiePoints

MAX_SHIFT = 32
MODELS = {"shift": 0, "affine": 1, "polynomial": 3, "flow": 1}
"""The highest degree of each model's polynomial."""
_NAMES = ("shift", "affine", "polynomial", "polynomial")

_MAX_REFINEMENTS, _CONVERGED = 4, 0.02
_LARGE_RESIDUAL, _LARGE_ERROR, _LARGE_MINORITY = 1, 0.3, 1 / 3


class Settings(NamedTuple):
    """What a user asks of a registration."""

    model: str
    max_shift: float

    @classmethod
    def checked(cls, model: Any, max_shift: Any) -> "Settings":
        return cls(
            checks.choice(model, "model", MODELS), checks.positive(max_shift, "max_shift", max=1024)
        )


class Estimate(NamedTuple):
    """What a registration has found. Lengths are in pixels of the reference."""

    to_moving: PointMap
    """From a pixel of the reference to where the moving image shows it, on the same grid."""
    model: str
    centre: Points
    shift: Points
    """The global model's displacement at the `centre` of the overlap."""
    residual: float
    matches: int
    warnings: list[str]


def estimate(pair: Pair, settings: Settings) -> Estimate:
    """Register a pair, or raise ValueError with the reason why it cannot be done."""
    degree = MODELS[settings.model]
    coarse = coarsest_scale(pair, settings.max_shift)
    ties, _, scale = _refine(pair, search(pair, coarse, settings.max_shift, degree), degree)
    model, fixed_degree = choose_model(ties, pair.overlap, degree, min_degree=min(degree, 2))
    name, centre, inliers = _NAMES[fixed_degree], pair.overlap.centre, int(model.fit.inliers.sum())
    found = Estimate(model, name, centre, model(centre) - centre, model.fit.residual, inliers, [])
    if (longest := np.abs(found.shift).max()) > settings.max_shift + 0.5:
        raise ValueError(
            f"it is shifted by {longest:.1f} pixels, beyond a max_shift of {settings.max_shift:g}"
        )
    if settings.model != "flow":
        return found._replace(warnings=_doubts(model, ties, name, settings.model))

    coarse = max(coarse, scale)
    local = measure_local_motion(
        pair, model, scale, coarse, reach_at(pair, settings.max_shift, coarse)
    )
    if not local.has_motion:
        return found._replace(model="flow", warnings=_doubts(model, ties, name, "affine"))
    return found._replace(
        to_moving=lambda points: model(local.field(points)),
        model="flow",
        residual=local.residual if local.matches else found.residual,
        matches=local.matches or inliers,
    )


def _refine(pair: Pair, stage: Stage, degree: int) -> Stage:
    """Match again after warping by the fit so far, at finer scales for as long as that gains.

    Warping removes the rotation within each window, and the pull of peaks towards whole pixels.
    """

    def matched_again(scale: int) -> Stage:
        reach = min(2 + int(2 * stage.guide.fit.residual / scale), MAX_REACH)
        ties = tie_points.collect(
            pair, scale, np.full(2, reach), stage.guide, stage.ties, is_search=False
        )
        return Stage.of(pair, ties, scale, degree) if len(ties.points) else stage

    while stage.scale > 1:
        finer = matched_again(stage.scale // 2)
        if finer.ties.precision <= stage.ties.precision:
            break
        stage = finer
    probes = pair.overlap.probes()
    for _ in range(_MAX_REFINEMENTS):
        last, stage = stage, matched_again(stage.scale)
        change = np.abs(stage.guide(probes) - last.guide(probes)).max()
        if change < _CONVERGED + stage.guide.errors.max():
            break
    return stage


def _doubts(model: Model, ties: TiePoints, name: str, wanted: str) -> list[str]:
    """Return what a user should know before trusting a global model."""
    doubts, fit = [], model.fit
    if name != wanted:
        doubts.append(
            f"the matches do not fix the {wanted} model all over the overlap, so the {name} model "
            "was used"
        )
    if fit.residual > _LARGE_RESIDUAL:
        doubts.append(f"the {name} model misses the matches by {fit.residual:.1f} pixels")
    elif (error := 3 * model.errors.max()) > _LARGE_ERROR:
        doubts.append(f"far from the matches, the model may be off by {error:.1f} pixels")
    disagrees = ~fit.inliers & (model.misses(ties) > np.maximum(_LARGE_RESIDUAL, 4 * ties.errors))
    if disagrees.mean() > _LARGE_MINORITY:
        doubts.append(f"{disagrees.mean():.0%} of the matches show another motion")
    return doubts
