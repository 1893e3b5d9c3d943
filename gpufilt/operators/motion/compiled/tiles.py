"""Chooses the tiles of the kernels of motion."""

from collections.abc import Callable, Sequence

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import Shape, TileLayout, TileLimits, TilePlanes
from ....core.image import DType

# These kernels hold many planes at once, so their tiles are smaller than a linear filter's.
_CPU_TILES = ((48, 128),)
_GPU_TILES = ((32, 32), (24, 32), (16, 32), (16, 24), (16, 16), (8, 16), (8, 8))
_SPECIALISED_TILES = ((32, 64), (32, 48), *_GPU_TILES)


def best_layout(
    backend: CompiledBackend,
    launch: Launch,
    work_dtype: DType,
    lay_out: Callable[[TilePlanes], TileLayout],
    cpu_tiles: Sequence[Shape] = _CPU_TILES,
) -> TileLayout:
    """Lay out the largest tile whose scratch fits, once it is cut down to the image."""
    limits, itemsize = backend.limits, work_dtype.itemsize
    candidates, room = tiles_and_room(limits, launch.is_specialised)
    candidates = candidates if limits.is_gpu else cpu_tiles
    tiles = (limits.fitted(tile, launch.image, itemsize) for tile in candidates)
    layouts = (lay_out(TilePlanes(limits, itemsize, tile)) for tile in tiles)
    return next(layout for layout in layouts if layout.scratch_bytes <= room)


def tiles_and_room(limits: TileLimits, is_specialised: bool) -> tuple[Sequence[Shape], int]:
    """Return the tiles to try, and the bytes of scratch that one may take."""
    if is_specialised:
        return _SPECIALISED_TILES, limits.most_scratch_bytes
    return _GPU_TILES if limits.is_gpu else _CPU_TILES, limits.scratch_bytes
