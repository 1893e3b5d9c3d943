"""The primitives of this family in NumPy."""

import numpy as np

from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import (
    Neighbourhood,
    along,
    blocks,
    centred_window,
    extended_values,
    padded_block,
)
from ...backends.reference.pixels import decode, encode
from ...core.footprints import Footprint
from ...core.image import Source, Target
from . import primitives
from .primitives import KeptRanks

_VALUES_AT_ONCE = 1 << 20


@primitives.rank.reference
def _rank(
    backend: NumpyBackend, source: Source, target: Target, footprint: Footprint, rank: int
) -> None:
    if footprint.chosen is None and rank in (0, footprint.count - 1):
        _filter_extremum(source, target, footprint, np.fmax if rank else np.fmin)
    else:
        _average_ranks(source, target, footprint, KeptRanks.single(rank, footprint.count))


@primitives.trimmed_mean.reference
def _trimmed_mean(
    backend: NumpyBackend, source: Source, target: Target, footprint: Footprint, proportion: float
) -> None:
    _average_ranks(source, target, footprint, KeptRanks.trimmed(proportion, footprint.count))


def _filter_extremum(source: Source, target: Target, box: Footprint, better: np.ufunc) -> None:
    """Take the extremum of a box one axis at a time, doubling the covered length in each step."""
    for block in blocks(source.pixels.shape, box.shape):
        around = Neighbourhood(source, block, centred_window(box))
        values = around.values
        for axis in range(-len(box.shape), 0):
            values, length = extended_values(around, values, source, box, axis), 1
            while step := min(length, box.shape[axis] - length):  # join two stretches into one
                values = better(
                    values[along(axis, np.s_[:-step])], values[along(axis, np.s_[step:])]
                )
                length += step
        centres = decode(source.part(block))
        encode(np.where(np.isnan(centres), centres, values), target.part(block))


def _average_ranks(source: Source, target: Target, footprint: Footprint, kept: KeptRanks) -> None:
    """Sort each pixel's window, and write the mean of the `kept` ranks."""
    ranks, at_once = np.arange(footprint.count), -(-_VALUES_AT_ONCE // footprint.count)
    for block in blocks(source.pixels.shape, footprint.shape):
        values = np.ascontiguousarray(padded_block(source, block, footprint))
        centres = decode(source.part(block))
        cells = np.ravel_multi_index(
            footprint.cells.nonzero(), values.shape[-len(footprint.shape) :]
        )
        pixels = np.argwhere(~np.isnan(centres))
        for start in range(0, len(pixels), at_once):
            some = tuple(pixels[start : start + at_once].T)
            corners = np.ravel_multi_index(some, values.shape)
            windows = np.sort(values.ravel()[corners[:, None] + cells])  # NaN goes last
            valid = np.count_nonzero(~np.isnan(windows), axis=1)
            is_kept = (ranks >= kept.first[valid, None]) & (ranks <= kept.last[valid, None])
            means = windows.mean(axis=1, where=is_kept, dtype=np.float64)
            centres[some] = np.where(valid > 0, means, centres[some])
        encode(centres, target.part(block))
