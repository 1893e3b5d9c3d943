"""The tiles of the direct linear kernels, and the layout of their scratch."""

from functools import lru_cache
from typing import Any, NamedTuple

from ....backends.compiled import sources
from ....backends.compiled.tiles import Scratch, Shape, TileLayout, TileLimits, first_fitting
from ....core.memory import round_up
from .fit_arguments import shape_of_tables, width_for_row_sums

# A tile's overhead is the number of rows that it filters for each row of its result. Overheads
# below the first limit are equally good. Above the second, one launch for each axis is quicker.
_SMALL_OVERHEAD = 1.15
_LARGE_OVERHEAD = 3.0

# A CPU takes a tile in bands of at most this shape; see kernels/runtime/bands.cuh.
_BAND_HEIGHT, _BAND_BYTES = 8, 4096
_MANY_TILES = 32  # enough for all threads
_FEW_TAPS = 9  # so few rows are quicker moved up after each band than left to fill a plane

# For sums in place: the height of a tile and the width of its window, which give each thread of a
# block the same number of runs. Then the like limits, in slots for each pixel.
_IN_PLACE_WINDOWS = ((32, 128), (16, 256), (16, 384), (16, 512), (16, 128), (16, 64))
_SMALL_WASTE, _LARGE_WASTE = 16, 50
_SLOTS_OF_A_LOAD = 8
_OFFSET_BYTES = 8


class Needs(NamedTuple):
    """The planes of kernels/linear/normalised.cuh that a launch may use, besides `sum`."""

    work: bool
    mean: bool
    fit: bool = False
    """Whether it fits planes by kernels/linear/refit.cuh, and so needs room for that."""

    @property
    def planes(self) -> tuple[str, ...]:
        """The paths of these planes in the kernel's arguments, with `sum` first."""
        return ("linear.sum", *["linear.work"] * self.work, *["linear.mean"] * self.mean)


@lru_cache(maxsize=256)
def lay_out_separable(
    limits: TileLimits, itemsize: int, image: Shape, taps: Shape, needs: Needs
) -> TileLayout | None:
    """Lay out the separable kernel. Return None if the mask is too long for one launch to pay."""
    # A fit passes over the columns without holes only if one strip holds all their rows.
    is_banded = not limits.is_gpu and not needs.fit

    def lay_out(tile: Shape, strip_height: int) -> TileLayout:
        height, width = tile[0] + taps[0] - 1, tile[1] + taps[1] - 1
        strip_height = min(strip_height, height)
        scratch = Scratch(limits, itemsize)
        shapes = (strip_height, width), tile if needs.work else (0, 0)
        if limits.is_gpu:  # a tile is one band, so its results come after its last strip
            strip, work = scratch.overlaid(*shapes)
        else:
            strip, work = (scratch.plane(*shape) for shape in shapes)
        row_width = width_for_row_sums(limits, itemsize, tile[1]) if needs.fit else tile[1]
        capacity = _BAND_HEIGHT + taps[0] - 1 if is_banded and taps[0] <= _FEW_TAPS else height
        rows = scratch.plane(capacity, row_width)
        planes = {path: scratch.plane(*tile) for path in needs._replace(work=False).planes}
        if is_banded and needs.work:
            planes["support_rows"] = scratch.plane(capacity, row_width)
        if needs.fit:
            planes["fit.places"] = scratch.plane(*shape_of_tables((height, width)))
        slots = {"strip_height": strip_height, "strip": strip, "rows": rows, "linear.work": work}
        slots |= {"band_height": _BAND_HEIGHT, "row_capacity": capacity}
        return TileLayout(tile, scratch.size, slots | planes)

    def overhead(tile: Shape) -> float:
        return max(1 + (taps[0] - 1) / tile[0], _SMALL_OVERHEAD)

    tiles, strips = list(limits.candidates(itemsize)), limits.strips
    if is_banded:
        tiles, strips = [*_tiles_for_bands(limits, itemsize, image), *tiles], (_BAND_HEIGHT,)
    layouts = (
        lay_out(tile, strip_height)
        for tile in sorted(tiles, key=overhead)
        for strip_height in strips
        if overhead(tile) <= _LARGE_OVERHEAD
    )
    if (best := first_fitting(limits, layouts)) is None:
        return None
    return lay_out(limits.fitted(best.tile, image, itemsize), best.slots["strip_height"])


def _tiles_for_bands(limits: TileLimits, itemsize: int, image: Shape) -> list[Shape]:
    """Return wide tiles that divide the image's rows evenly, best first."""
    width = -(-image[1] // -(-image[1] * itemsize // _BAND_BYTES))
    heights = (256,) if image[0] * image[1] > _MANY_TILES * 256 * width else (128, 256)
    return [limits.fitted((height, width), (height, width), itemsize) for height in heights]


@lru_cache(maxsize=256)
def lay_out_in_place(
    limits: TileLimits, itemsize: int, image: Shape, taps: Shape, needs: Needs
) -> TileLayout | None:
    """Lay out a specialised separable kernel that sums down the columns of the image itself.

    Return None if the mask is too long for one launch to pay.
    """
    run = sources.constant("runtime/gpu/slide.cuh", "IMAGE_RUN")

    def lay_out(tile: Shape) -> TileLayout:
        height, width = tile[0] + taps[0] - 1, tile[1] + taps[1] - 1
        scratch = Scratch(limits, itemsize)
        slots: dict[str, Any] = {"reads_in_place": True, "table": (0, height)}
        scratch.size = 2 * height * _OFFSET_BYTES
        if needs.fit:  # the fit takes its turn after the sums, and so can have their planes
            strip_height = min(height, limits.strips[-1])
            slots["strip_height"] = strip_height
            slots["columns"], slots["strip"], slots["linear.work"] = scratch.overlaid(
                (tile[0], width), (strip_height, width), tile
            )
            slots["rows"] = scratch.plane(height, width_for_row_sums(limits, itemsize, tile[1]))
            slots["fit.places"] = scratch.plane(*shape_of_tables((height, width)))
        else:
            slots["columns"] = scratch.plane(tile[0], width)
        planes = {path: scratch.plane(*tile) for path in needs.planes if path not in slots}
        return TileLayout(tile, scratch.size, slots | planes)

    def waste(tile: Shape) -> float:
        """Return the slots for each pixel that the sums down the halo's columns take."""
        return max((taps[1] - 1) / tile[1] * (taps[0] + _SLOTS_OF_A_LOAD), _SMALL_WASTE)

    def fitted(tile: Shape, image: Shape) -> Shape:
        height, width = limits.fitted(tile, image, itemsize)
        return round_up(height, run), width

    if max(taps) > sources.constant("runtime/slide.cuh", "LONGEST_SUM"):
        return None
    tiles = [(height, (width - taps[1] + 1) // 8 * 8) for height, width in _IN_PLACE_WINDOWS]
    tiles = sorted((tile for tile in tiles if tile[1] > 0), key=waste)
    best = first_fitting(limits, (lay_out(tile) for tile in tiles if waste(tile) <= _LARGE_WASTE))
    return best and lay_out(fitted(best.tile, image))


@lru_cache(maxsize=256)
def lay_out_dense(
    limits: TileLimits, itemsize: int, image: Shape, taps: Shape, needs: Needs
) -> TileLayout:
    """Lay out the dense kernel, which slides along the mask's longer axis, a chunk at a time."""
    slides_down = taps[0] >= taps[1]
    longest = sources.constant("runtime/slide.cuh", "LONGEST_SUM")

    def lay_out(tile: Shape, chunk_length: int) -> TileLayout:
        lines = max(1, min(chunk_length, longest // chunk_length, min(taps)))
        chunk_y, chunk_x = (chunk_length, lines) if slides_down else (lines, chunk_length)
        scratch = Scratch(limits, itemsize)
        window = scratch.plane(tile[0] + chunk_y - 1, tile[1] + chunk_x - 1)
        planes = {path: scratch.plane(*tile) for path in needs.planes}
        chunks = {"chunk_y": chunk_y, "chunk_x": chunk_x, "slides_down": slides_down}
        chunks["is_one_chunk"] = (chunk_y, chunk_x) == taps
        return TileLayout(tile, scratch.size, {"window": window, **chunks, **planes})

    layouts = (
        lay_out(tile, min(max(taps), limit))
        for tile in limits.candidates(itemsize)
        for limit in (longest, 96, 64, 32)
    )
    best = first_fitting(limits, layouts)
    assert best is not None
    chunk_length = best.slots["chunk_y" if slides_down else "chunk_x"]
    return lay_out(limits.fitted(best.tile, image, itemsize), chunk_length)
