"""Finds how a moving image is displaced from a reference: a wide search, then refinement."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ....core import checks
from . import tie_points
from .local_motion import measure_local_motion
from .matching import STRONG, WINDOW
from .models import Model, choose_model
from .sampling import Pixel, PointMap, Points
from .tie_points import Pair, TiePoints

MAX_SHIFT = 32
MODELS = {"shift": 0, "affine": 1, "polynomial": 3, "flow": 1}
"""The highest degree of each model's polynomial."""
_NAMES = ("shift", "affine", "polynomial", "polynomial")

_MAX_SEARCH_REACH, _MIN_LEVEL_SIDE = 16, 128  # pixels of a level
_TILES_TO_RETRY = 16
_MIN_AGREEING, _MIN_AGREEING_SHARE = 5, 1 / 3
_NEIGHBOURS = 9
_MAX_AMBIGUITY = 10
"""In a repeating pattern, chance makes about one in so many matches seem unique."""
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


class _Stage(NamedTuple):
    """Tie points, the model through which to match again, and the scale that they were found at."""

    ties: TiePoints
    guide: Model
    scale: int

    @classmethod
    def of(cls, pair: Pair, ties: TiePoints, scale: int, degree: int) -> "_Stage":
        """The guide is at least affine, since a window must be turned to match well."""
        return cls(ties, choose_model(ties, pair.overlap, max(degree, 1))[0], scale)


def estimate(pair: Pair, settings: Settings) -> Estimate:
    """Register a pair, or raise ValueError with the reason why it cannot be done."""
    degree = MODELS[settings.model]
    coarse = _coarsest_scale(pair, settings.max_shift)
    ties, _, scale = _refine(pair, _search(pair, coarse, settings.max_shift, degree), degree)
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
        pair, model, scale, coarse, _reach(pair, settings.max_shift, coarse)
    )
    return found._replace(
        to_moving=lambda points: model(local.field(points)),
        model="flow",
        residual=local.residual if local.matches else found.residual,
        matches=local.matches or inliers,
    )


def _coarsest_scale(pair: Pair, max_shift: float) -> int:
    """Return how much to reduce the images, so that the search is short and still has windows."""
    wanted = math.ceil(math.log2(max_shift / _MAX_SEARCH_REACH))
    allowed = math.floor(math.log2(pair.overlap.size.min() / _MIN_LEVEL_SIDE))
    return 1 << max(min(wanted, allowed), 0)


def _reach(pair: Pair, max_shift: float, scale: int) -> Pixel:
    """Return how far to search along each axis, in pixels of a level."""
    longest = np.minimum(max_shift, pair.overlap.size)
    return np.asarray(np.maximum(np.ceil(longest / scale), 2), np.int64)


def _search(pair: Pair, scale: int, max_shift: float, degree: int) -> _Stage:
    """Return the tie points of a search over all shifts.

    If the first scale fails, fine texture may match at a finer one, and a blurred or noisy image at
    a coarser one.
    """
    largest = max(pair.overlap.size.min() // WINDOW, 1)
    others = [it for it in (scale // 2, 2 * scale, 4 * scale) if 1 <= it <= largest]
    repeats = False
    for tried in (scale, *others):
        reach = _reach(pair, max_shift, tried)
        max_tiles = None if tried == scale else _TILES_TO_RETRY
        ties = tie_points.collect(pair, tried, reach, max_tiles=max_tiles)
        repeats |= ties.ambiguous > len(ties.points)
        if not len(ties.points):
            continue
        if _is_convincing(stage := _Stage.of(pair, ties, tried, degree)):
            if _holds_on_another_grid(pair, stage, max_shift, needs_proof=repeats):
                return stage
            repeats = True
    if repeats:
        raise ValueError(
            "its pattern repeats, so that several shifts fit equally well; give a max_shift of "
            "less than half the pattern's period"
        )
    raise ValueError(
        f"nothing in it matches the reference within a max_shift of {max_shift:g} pixels: it is "
        "shifted further, or their overlap is too small, featureless, clouded or of other ground"
    )


def _holds_on_another_grid(pair: Pair, stage: _Stage, max_shift: float, needs_proof: bool) -> bool:
    """Search again on a grid of another scale, with the shift that was found between its pixels.

    Of the equal peaks of a repeating pattern, one may have won only because it lay on a pixel.
    Unless the stage `needs_proof`, it holds if this search does not contradict it.
    """
    _, guide, scale = stage
    scale = {1: 1, 2: 3}.get(scale, 3 * scale // 4)
    reach = _reach(pair, max_shift, scale)
    ties = tie_points.collect(pair, scale, reach, lambda it: guide(it) + scale / 2, max_tiles=3)
    confirms = guide.misses(ties) < scale + 3 * guide.fit.residual
    is_strong = ties.strengths >= STRONG
    doubts = ties.ambiguous + (~confirms & is_strong).sum()
    if needs_proof:
        return bool((confirms & is_strong).sum() > doubts)
    return bool(doubts <= _MAX_AMBIGUITY * confirms.sum())


def _is_convincing(stage: _Stage) -> bool:
    """Return whether more tie points than by chance agree with a model, or with each other."""
    ties, guide, scale = stage
    is_strong, enough = ties.strengths >= STRONG, _MIN_AGREEING * ties.redundancy
    if ties.ambiguous > _MAX_AMBIGUITY * is_strong.sum():
        return False
    fits = guide.misses(ties) < scale
    is_confirmed = fits.sum() >= enough or (fits & is_strong).sum() > max(ties.ambiguous, 1)
    if is_confirmed and fits.mean() >= _MIN_AGREEING_SHARE:
        return True
    is_smooth = _agrees_with_neighbours(ties, scale)
    return bool(is_smooth.mean() > 1 / 2 and (is_smooth & is_strong).sum() >= enough)


def _agrees_with_neighbours(ties: TiePoints, scale: int) -> NDArray[np.bool_]:
    """Return which tie points move like two of the nearest whose windows are others."""
    count = min(round(_NEIGHBOURS * ties.redundancy), len(ties.points))
    distances, nearest = KDTree(ties.points).query(ties.points, range(1, count + 1))
    shifts = ties.moved - ties.points
    is_alike = np.linalg.norm(shifts[nearest] - shifts[:, None], axis=-1) < 2 * scale
    return np.asarray((is_alike & (distances > WINDOW * scale)).sum(axis=1) >= 2)


def _refine(pair: Pair, stage: _Stage, degree: int) -> _Stage:
    """Match again after warping by the fit so far, at finer scales for as long as that gains.

    Warping removes the rotation within each window, and the pull of peaks towards whole pixels.
    """

    def matched_again(scale: int) -> _Stage:
        reach = min(2 + int(2 * stage.guide.fit.residual / scale), _MAX_SEARCH_REACH)
        ties = tie_points.collect(pair, scale, np.full(2, reach), stage.guide, stage.ties)
        return _Stage.of(pair, ties, scale, degree) if len(ties.points) else stage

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
