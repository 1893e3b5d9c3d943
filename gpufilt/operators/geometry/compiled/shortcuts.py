"""Chooses a CPU's tiles for a warp, and its way through them; see kernels/geometry/shortcut.cuh."""

import math
from typing import Any

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.launch import WIDEST_VECTOR
from ....backends.compiled.tiles import Shape, TileLimits, TilePlanes
from ....core.dtypes import FLOAT32
from ....core.image import Source
from .. import polynomials
from ..primitives import Positions, is_resamplable

_TILES = (16, 512), (32, 256), (64, 128), (64, 64), (32, 64), (16, 64)
"""None is wider than WIDEST_WARP_TILE in shortcut.cuh."""
_LEVEL_TILE, _SLANTED_TILE = _TILES[:2]
_LEVEL_SLOPE = 0.2
_MAX_BOX_VALUES = 1 << 16
_BOX_VALUES_PER_TAP = 4
"""Taps are read one by one if a box would hold more values than this for each of a pixel's row."""
_ROW_COST = 48
"""To begin a row of a box takes as long as to fetch so many values."""
_MAX_SHORT_TAPS_SIDE = 1 << 19
_SLIGHT_SLOPE = 0.008
"""Below this, pixels lie side by side in the source in runs of more than 125."""


def plan(
    limits: TileLimits, source: Source, positions: Positions, image: Shape, taps: int
) -> tuple[TilePlanes, tuple[Any, ...]]:
    """Return scratch that so far holds only the box of the source, and the `Shortcut`."""
    itemsize, walk = source.work_dtype.itemsize, _walk(source, positions, image, taps)
    if walk == "boxed":
        tile = _tile_for_a_box(positions, taps)
    else:
        tile = _LEVEL_TILE if abs(positions.matrix[0, 1]) < _LEVEL_SLOPE else _SLANTED_TILE
    planes = TilePlanes(limits, itemsize, limits.fitted(tile, image, itemsize))
    capacity = min(_BOX_VALUES_PER_TAP * (taps + 2) * math.prod(planes.tile), _MAX_BOX_VALUES)
    return planes, (
        sources.enum("Walk")[walk],
        _bytes_ahead(source, positions, planes.tile[1]),
        planes.plane(1, capacity),
        capacity,
        _bulge(positions, image, planes.tile),
    )


def are_plain(positions: Positions, image: Shape, source: Source) -> bool:
    """Return whether a kernel can address any tile of the displacements as a plane of scratch."""
    return all(
        is_resamplable(shift)
        and (shift.pixels.dtype, shift.pixels.shape[-2:]) == (source.work_dtype, image)
        and abs(shift.pixels.strides[-2]) * max(rows for rows, _ in _TILES) < 2**31
        for shift in (positions.dy, positions.dx)
        if shift is not None
    )


def _walk(source: Source, positions: Positions, image: Shape, taps: int) -> str:
    """Return the name of the `Walk` that suits a map."""
    pixels, slopes = source.pixels, positions.matrix[:, 1].tolist()
    (height, width), (down, along) = pixels.shape[-2:], pixels.strides[-2:]
    has_short_indices = (
        source.work_dtype == FLOAT32
        and pixels.dtype.char in "BHf"
        and along == pixels.itemsize
        and min(height, width) >= 4
        and width * along <= down
        and height * down // along < 2**32
        and max(height, width, *image) < _MAX_SHORT_TAPS_SIDE
    )
    if taps > 2 or not has_short_indices or positions.bend is not None:
        return "boxed"
    if positions.dy or positions.dx:
        is_near = np.abs(positions.matrix[:, 2]).max() < _MAX_SHORT_TAPS_SIDE
        return "displaced" if positions.dy and positions.dx and is_near else "boxed"
    if abs(slopes[0]) + abs(slopes[1] - 1) < _SLIGHT_SLOPE:
        return "shifted"
    # The rows under a steep map would drive one another out of the cache.
    return "affine" if abs(slopes[0]) <= abs(slopes[1]) else "boxed"


def _tile_for_a_box(positions: Positions, taps: int) -> Shape:
    """Return the tile whose box of the source is the least work for each of its pixels."""
    if positions.dy or positions.dx:
        return _SLANTED_TILE
    slopes = np.abs(positions.matrix[:, :2]).tolist()

    def cost(tile: Shape) -> tuple[bool, float]:
        height, width = (by_y * tile[0] + by_x * tile[1] + taps + 2 for by_y, by_x in slopes)
        work = height * (width + _ROW_COST) + 4 * _ROW_COST * tile[0]
        return height * (width + 32) > _MAX_BOX_VALUES, work / math.prod(tile)

    return min(_TILES, key=cost)


def _bytes_ahead(source: Source, positions: Positions, columns: int) -> int:
    """Return how far a position moves in the source over so many columns of the result."""
    slopes = positions.matrix[:, 1].tolist()
    return sum(
        int(min(max(slope * columns, -length), length)) * stride
        for slope, length, stride in zip(
            slopes, source.pixels.shape[-2:], source.pixels.strides[-2:], strict=True
        )
    )


def _bulge(positions: Positions, image: Shape, tile: Shape) -> tuple[float, ...]:
    """Bound the error of interpolating a map linearly between the corners of any tile."""
    bulge, covered = np.zeros(2), (slice(0, image[0]), slice(0, image[1] + WIDEST_VECTOR))
    for axis, side in enumerate(tile) if positions.bend is not None else ():
        slope = polynomials.derivative(positions.coefficients, axis)
        bulge += polynomials.largest(polynomials.derivative(slope, axis), *covered) * (side**2 / 8)
    return tuple(bulge.tolist())
