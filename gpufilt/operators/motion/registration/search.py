"""Searches for a misregistration over all shifts, and tells a true match from chance."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import tie_points
from .matching import STRONG, WINDOW
from .models import Model, choose_model
from .sampling import Pixel
from .tie_points import Pair, TiePoints

MAX_REACH, _MIN_LEVEL_SIDE = 16, 128  # pixels of a level
_TILES_TO_RETRY, _TILES_TO_CONFIRM = 16, 3
_MIN_AGREEING, _MIN_AGREEING_SHARE = 5, 1 / 3
_NEIGHBOURS = 9
_MAX_AMBIGUITY = 10
"""In a repeating pattern, chance makes about one in so many matches seem unique."""


class Stage(NamedTuple):
    """Tie points, the model through which to match again, and the scale that they were found at."""

    ties: TiePoints
    guide: Model
    scale: int

    @classmethod
    def of(cls, pair: Pair, ties: TiePoints, scale: int, degree: int) -> "Stage":
        """Fit a guide that is at least affine, since a window must be turned to match well."""
        return cls(ties, choose_model(ties, pair.overlap, max(degree, 1))[0], scale)


def coarsest_scale(pair: Pair, max_shift: float) -> int:
    """Return how much to reduce the images, so that the search is short and still has windows."""
    wanted = math.ceil(math.log2(max_shift / MAX_REACH))
    allowed = math.floor(math.log2(pair.overlap.size.min() / _MIN_LEVEL_SIDE))
    return 1 << max(min(wanted, allowed), 0)


def reach_at(pair: Pair, max_shift: float, scale: int) -> Pixel:
    """Return how far to search along each axis, in pixels of a level."""
    longest = np.minimum(max_shift, pair.overlap.size)
    return np.asarray(np.maximum(np.ceil(longest / scale), 2), np.int64)


def search(pair: Pair, scale: int, max_shift: float, degree: int) -> Stage:
    """Return the tie points of a search over all shifts.

    If the first scale fails, fine texture may match at a finer one, and a blurred or noisy image at
    a coarser one.
    """
    largest = max(pair.overlap.size.min() // WINDOW, 1)
    others = [it for it in (scale // 2, 2 * scale, 4 * scale) if 1 <= it <= largest]
    repeats = False
    for tried in (scale, *others):
        reach = reach_at(pair, max_shift, tried)
        max_tiles = None if tried == scale else _TILES_TO_RETRY
        ties = tie_points.collect(pair, tried, reach, max_tiles=max_tiles)
        repeats |= ties.ambiguous > len(ties.points)
        if not len(ties.points):
            continue
        if _is_convincing(stage := Stage.of(pair, ties, tried, degree)):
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


def _holds_on_another_grid(pair: Pair, stage: Stage, max_shift: float, needs_proof: bool) -> bool:
    """Search again on a grid of another scale, with the shift that was found between its pixels.

    Of the equal peaks of a repeating pattern, one may have won only because it lay on a pixel.
    Unless the stage `needs_proof`, it holds if this search does not contradict it.
    """
    _, guide, scale = stage
    scale = {1: 1, 2: 3}.get(scale, 3 * scale // 4)
    reach = reach_at(pair, max_shift, scale)
    ties = tie_points.collect(
        pair, scale, reach, lambda it: guide(it) + scale / 2, stage.ties, _TILES_TO_CONFIRM
    )
    confirms = guide.misses(ties) < scale + 3 * guide.fit.residual
    is_strong = ties.strengths >= STRONG
    doubts = ties.ambiguous + (~confirms & is_strong).sum()
    if needs_proof:
        return bool((confirms & is_strong).sum() > doubts)
    return bool(doubts <= _MAX_AMBIGUITY * confirms.sum())


def _is_convincing(stage: Stage) -> bool:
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
    from scipy.spatial import KDTree

    distances, nearest = KDTree(ties.points).query(ties.points, range(1, count + 1))
    shifts = ties.moved - ties.points
    is_alike = np.linalg.norm(shifts[nearest] - shifts[:, None], axis=-1) < 2 * scale
    return np.asarray((is_alike & (distances > WINDOW * scale)).sum(axis=1) >= 2)
