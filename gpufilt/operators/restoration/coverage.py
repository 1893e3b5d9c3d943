"""The trial of a pattern: where does subtracting it make the image smoother, and where rougher?

A part that becomes rougher never had the pattern, and is left as it is.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.masks import Weights
from .primitives import Pattern, Products
from .sample import Sample

_MAX_CELLS = 48  # along each axis
_MIN_CELL = 4  # pixels along each axis
_MIN_STRIPES = (
    16  # in a cell; a few lines may be rougher by chance, since each was measured by itself
)
_SIGNIFICANCE = 4  # standard errors, which chance exceeds in one block of 30,000
_DOUBT = 1  # standard errors; beside a harmed cell, a smaller benefit is taken for none


class Trial(NamedTuple):
    pattern: Pattern
    """The pattern, confined to the part of the image that has it."""
    benefit: float
    """By how much it lowers the sum of the absolute second differences in that part."""
    share: float
    """That part's share of the valid pixels."""


def try_pattern(sample: Sample, pattern: Pattern, is_steep: bool, lag: int = 1) -> Trial:
    """Subtract a pattern on trial, and judge it by second differences over `lag` pixels.

    They are taken across the pattern, and unlike steps they do not see the slope of the scene.
    """
    from scipy.ndimage import binary_propagation, uniform_filter

    before = sample.across(is_steep)
    after = before.without(sample.backend, pattern)
    if is_steep:
        before, after = before.transposed(), after.transposed()
    benefits = abs(np.diff(before.pixels[::lag], 2, axis=0))
    benefits -= abs(np.diff(after.pixels[::lag], 2, axis=0))
    if not (valid := np.isfinite(benefits)).any():
        return Trial(pattern, 0, 0)
    benefits[~valid] = 0

    # The first row and the first column of each cell.
    smallest = _MIN_STRIPES if pattern.stripes else _MIN_CELL, _MIN_CELL
    tops, lefts = (
        np.linspace(0, size, np.clip(size // least, 1, _MAX_CELLS), endpoint=False).astype(int)
        for size, least in zip(benefits.shape, smallest, strict=True)
    )
    sums, squares, counts = (
        np.add.reduceat(it, lefts, axis=1, dtype=float) for it in (benefits, benefits**2, valid)
    )
    squares *= lag  # at that scale, so many pixels of the scene are alike
    is_harmed = _find_harmed_cells(sums, squares, tops)
    if is_harmed.any():  # then the cells around have to show that they have the pattern
        total, variance = (
            uniform_filter(np.add.reduceat(it, tops), 3) * 9 for it in (sums, squares)
        )
        is_doubtful = total < _DOUBT * np.sqrt(abs(variance))
        is_harmed = binary_propagation(is_harmed, mask=is_harmed | is_doubtful)
    benefit = float(np.add.reduceat(sums, tops)[~is_harmed].sum())
    share = float(np.add.reduceat(counts, tops)[~is_harmed].sum() / counts.sum())
    if is_harmed.any():
        edges = before.rows[::lag][tops], before.columns[lefts]
        coverage = _fade_out(is_harmed, edges, sample.shape[::-1] if is_steep else sample.shape)
        pattern = pattern._replace(coverage=tuple(it[::-1] if is_steep else it for it in coverage))
    return Trial(pattern, benefit, share)


def _find_harmed_cells(
    sums: Weights, squares: Weights, tops: NDArray[np.intp]
) -> NDArray[np.bool_]:
    """Return the cells whose benefit is significantly negative, alone or in a larger block.

    `sums` and `squares` hold the benefits and their squares, for each row in each column of cells.
    """
    rows, columns = len(tops), sums.shape[1]
    is_harmed = np.zeros((rows, columns), bool)
    sides = (2 ** np.arange((count - 1).bit_length() + 1) for count in (rows, columns))
    for height, width in itertools.product(*sides):
        starts, lefts = tops[::height], np.arange(0, columns, width)
        by_row, by_pixel = (np.add.reduceat(it, lefts, axis=1) for it in (sums, squares))
        total, heights = np.add.reduceat(by_row, starts), np.diff(starts, append=len(sums))
        # The pixels of a row may err together, so the scatter between rows counts if it is larger.
        variance = np.maximum(
            np.add.reduceat(by_row**2, starts) - total**2 / heights[:, None],
            np.add.reduceat(by_pixel, starts),
        )
        blocks = total < -_SIGNIFICANCE * np.sqrt(variance)
        is_harmed |= blocks.repeat(height, 0).repeat(width, 1)[:rows, :columns]
    return is_harmed


def _fade_out(
    is_harmed: NDArray[np.bool_], edges: tuple[NDArray[np.int32], ...], shape: tuple[int, ...]
) -> Products:
    """Return a coverage that is 0 in the harmed cells and their neighbours, and then rises to 1.

    The pattern ends somewhere in those neighbours. `edges` are the cells' first rows and columns.
    """
    from scipy.ndimage import maximum_filter

    corners = 1.0 - maximum_filter(np.pad(is_harmed, ((0, 1), (0, 1))), 4, mode="constant")
    y, x = (np.append(starts, size) for starts, size in zip(edges, shape, strict=True))
    return tuple(
        (np.interp(np.arange(shape[0]), y, hat), np.interp(np.arange(shape[1]), x, row))
        for hat, row in zip(np.eye(len(y)), corners, strict=True)
    )
