"""Launches kernels/morphology/extremum_of_chords.cu, for the extrema of any footprint."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.neighbourhood import Arrangement, arrange_footprint, find_spans
from ....backends.compiled.tiles import Shape, TileLimits
from ....core.footprints import Footprint
from ....core.image import Source, Target
from ..primitives import copies_integers
from .stretches import Tiling, best_layout, fitted_layout

_TILING = Tiling(
    cpu_tiles=((32, 1024), (64, 512), (128, 512), (256, 512)),
    gpu_tiles=((32, 64), (32, 32), (16, 32)),
    has_result=True,
)
_JOIN_WORK = 7  # that of taking so many stretches into the result


class _Cover(NamedTuple):
    """The stretches that cover a footprint, as the kernel's tables list them."""

    lengths: tuple[int, ...]
    pieces: NDArray[np.int32]
    stretches: NDArray[np.int32]


def filter_chords(
    backend: CompiledBackend, source: Source, target: Target, footprint: Footprint, is_maximum: bool
) -> None:
    """Take the extremum of any footprint in one launch."""
    spanned = sum(size > 1 for size in footprint.shape)
    arrangement = Arrangement.of(target.pixels, footprint.shape, room=max(spanned, 2))
    source, target = source.viewed(arrangement), target.viewed(arrangement)
    window = arrange_footprint(footprint, arrangement)
    limits, itemsize = backend.limits, source.work_dtype.itemsize
    piece = _piece_shape(limits, itemsize, (window.shape[1], window.shape[2]))
    cover = _cover(window, piece)

    launch = Launch(backend, "extremum_of_chords", source.work_dtype, target.pixels.shape, axes=3)
    arguments, around = launch.arguments, launch.arguments.around
    around.height, around.width = piece
    around.z, around.y, around.x = window.centre
    launch.read(around.source, source)
    launch.write(arguments.target, target)
    arguments.is_maximum, arguments.in_integers = is_maximum, copies_integers(source, target)
    arguments.is_whole, arguments.piece_count = window.shape == (1, *piece), len(cover.pieces)
    arguments.pieces = launch.address(backend.upload(cover.pieces))
    arguments.stretches = launch.address(backend.upload(cover.stretches))
    arguments.length_count = len(cover.lengths)
    arguments.lengths[: len(cover.lengths)] = cover.lengths
    work = len(cover.stretches) + _JOIN_WORK * len(cover.lengths) * len(cover.pieces)
    launch.run(fitted_layout(_TILING, limits, itemsize, piece, launch.image), 2 * work)


@lru_cache(maxsize=64)
def _piece_shape(limits: TileLimits, itemsize: int, sides: Shape) -> Shape:
    """Cut the longer side into ever more equal parts, until a tile has room for one."""
    piece, parts = list(sides), [1, 1]
    while not best_layout(_TILING, limits, itemsize, (piece[0], piece[1])):
        axis = piece.index(max(piece))
        parts[axis] += 1
        piece[axis] = math.ceil(sides[axis] / parts[axis])
    return piece[0], piece[1]


@lru_cache(maxsize=64)
def _cover(window: Footprint, piece: Shape) -> _Cover:
    """Cover each piece's chords with stretches.

    Empty pieces are left out, except that of the centre, where the kernel must notice a hole.
    """
    steps = (1, *piece)
    own = tuple(place - place % step for place, step in zip(window.centre, steps, strict=True))
    corners = np.unique([own, *(np.argwhere(window.cells) // steps * steps)], axis=0)
    parts = (window.cells[z, None, y : y + piece[0], x : x + piece[1]] for z, y, x in corners)
    chords = [find_spans(Footprint.of(part), 0) for part in parts]
    lengths = _stretch_lengths(np.concatenate(chords)[:, 2])

    members = sum(member.length or 1 for member in sources.members("FootprintPiece"))
    pieces = np.zeros((len(corners), members), np.int32)
    stretches: list[tuple[int, int]] = []
    for entry, corner, own_chords in zip(pieces, corners, chords, strict=True):
        starts, levels = [len(stretches)], np.searchsorted(lengths, own_chords[:, 2], "right") - 1
        for level, length in enumerate(lengths):
            for row, first, cells in own_chords[levels == level].tolist():
                last = first + cells - length
                stretches += [(row, column) for column in (*range(first, last, length), last)]
            starts.append(len(stretches))
        entry[: len(corner) + len(starts)] = *corner, *starts
    return _Cover(lengths, pieces, np.array(stretches, np.int32))


def _stretch_lengths(chords: NDArray[np.int32]) -> tuple[int, ...]:
    """Return the lengths of stretches with which chords of these lengths take the least work."""
    most_joined = sources.constant("morphology/stretches.cuh", "STRETCHES")

    @cache
    def best_from(length: int, joins: int) -> tuple[int, tuple[int, ...]]:
        def covering(end: float) -> int:
            return int(np.ceil(chords[(chords >= length) & (chords < end)] / length).sum())

        options: list[tuple[int, tuple[int, ...]]] = [(covering(math.inf), (length,))]
        for longer in range(2 * length, min(most_joined * length, chords.max()) + 1, length):
            if joins:
                work, rest = best_from(longer, joins - 1)
                options.append((covering(longer) + _JOIN_WORK + work, (length, *rest)))
        return min(options)

    return best_from(1, sources.constant("morphology/stretches.cuh", "MAX_JOINS"))[1]
