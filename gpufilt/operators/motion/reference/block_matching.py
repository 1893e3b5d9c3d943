"""Block matching in NumPy."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ....backends.reference.backend import NumpyBackend
from ....backends.reference.pixels import Values, decode
from ....core.image import Source
from .. import primitives
from ..primitives import (
    CELL,
    BlockMatching,
    Matches,
)
from .planes import pad, read_at, sum_in_window


@primitives.match_blocks.reference
def _match_blocks(
    backend: NumpyBackend, images: Sequence[Source], matches: Matches, matching: BlockMatching
) -> None:
    pair = [np.nan_to_num(decode(image)).clip(-matching.clip, matching.clip) for image in images]
    found = _search(pair[0], pair[1], matching)
    if matching.checks_backwards:
        there = np.indices(found.shape[-2:])
        y, x = (there[axis] + np.rint(found[axis] / CELL).astype(int) for axis in range(2))
        back = np.array([read_at(field, y, x) for field in _search(pair[1], pair[0], matching)])
        cancels = np.abs(found[:2] + back[:2]).max(axis=0) < matching.max_disagreement
        found[2] = np.where(cancels, (found[2] + back[2]) / 2, 0)
    matches.fields[...] = found


def _search(fixed: Values, moving: Values, matching: BlockMatching) -> Values:
    """Return dy, dx and the margin of each cell, one way."""
    reach, (*batch, height, width) = matching.reach, fixed.shape
    to_whole_cells = [(0, 0)] * len(batch) + [(0, -height % CELL), (0, -width % CELL)]
    fixed, moving = np.pad(fixed, to_whole_cells), pad(np.pad(moving, to_whole_cells), reach, 0)
    rows, columns = (length // CELL for length in fixed.shape[-2:])
    # The best score for each dy, and for each dx.
    best = np.full((2, 2 * reach + 1, *batch, rows, columns), -np.inf, fixed.dtype)
    for i in range(2 * reach + 1):
        band = moving[..., i : i + CELL * rows, :]
        shifted = np.moveaxis(sliding_window_view(band, CELL * columns, axis=-1), -2, 0)
        products = (fixed * shifted).reshape(-1, *batch, rows, CELL, columns, CELL)
        scores = sum_in_window(products.sum(axis=-3).sum(axis=-1) / CELL**2, matching.window)
        for j, score in enumerate(scores):
            score -= matching.penalty * (abs(i - reach) + abs(j - reach))
        best[0, i], best[1] = scores.max(axis=0), np.maximum(best[1], scores)
    (dy, highest, second_y), (dx, _, second_x) = (
        _find_peak(it, matching.finds_fractions) for it in best
    )
    margin = 1 - np.maximum(second_y, second_x) / np.maximum(highest, matching.min_score)
    return np.array([dy - reach, dx - reach, margin * (highest > matching.min_score)], fixed.dtype)


def _find_peak(scores: Values, finds_fractions: bool) -> tuple[Values, Values, Values]:
    """Return the place and height of the peak along the first axis, and the second best score."""
    peak, best, last = scores.argmax(axis=0), scores.max(axis=0), len(scores) - 1
    beside = np.take_along_axis(scores, np.clip([peak - 1, peak + 1], 0, last), 0)
    second = np.zeros_like(best)
    for i, score in enumerate(scores):
        distance, between = abs(i - peak), np.where(i < peak, *beside)
        is_slope = (distance < 2) | ((distance == 2) & (score < between))
        second = np.where(is_slope, second, np.maximum(second, score))
    before, after = best - beside
    with np.errstate(invalid="ignore"):
        fraction = (before - after) / (2 * (before + after))
    return peak + np.where(finds_fractions & (peak > 0) & (peak < last), fraction, 0), best, second
