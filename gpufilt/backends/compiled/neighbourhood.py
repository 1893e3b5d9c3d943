"""Launches kernels that read a whole window for each pixel.

This is the Python side of kernels/runtime/neighbourhood.cuh. A tile's neighbourhood is the set of
pixels that the windows of all its pixels cover.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.footprints import Footprint
from ...core.image import Array, Source, Target
from ...core.memory import round_up
from ..base import temporary_image
from .backend import CompiledBackend
from .launch import Launch
from .tiles import Scratch, Shape, Slot, TileLayout, first_fitting

_WIDE_ENOUGH = 32  # an axis of this length fills the width of a tile
_SMALLEST_TILE = (8, 32)


@dataclass(frozen=True)
class Arrangement:
    """An order of an image's axes that ends with a kernel's (z, y, x). Call it to get a view."""

    order: tuple[int, ...]
    """The axes, counted from the end. An image of fewer than three gains some in front."""

    @classmethod
    def of(cls, pixels: Array, window: Sequence[int], room: int = 3) -> "Arrangement":
        """Choose an order that puts the axes that the window spans among the last `room`.

        Within that rule, long axes with short strides come last.
        """
        shape, strides = (1, 1, *pixels.shape), (0, 0, *pixels.strides)
        axes = list(range(-max(pixels.ndim, 3), 0))
        axes.sort(key=lambda axis: (min(shape[axis], _WIDE_ENOUGH), -abs(strides[axis])))
        spanned = [axis for axis, size in enumerate(window, start=-len(window)) if size > 1]
        inner = sorted(axes, key=spanned.__contains__)[-room:]
        return cls(tuple(sorted(axes, key=inner.__contains__)))

    @classmethod
    def with_bands(cls, pixels: Array, ndim: int) -> "Arrangement":
        """Choose an order for a window over the last one or two axes, with the bands along z.

        The bands are the axis just before the window's.
        """
        z = -ndim - 1
        *outer, y, x = (axis for axis in cls.of(pixels, (2,) * ndim, room=ndim).order if axis != z)
        return cls((*outer, z, y, x))

    def __call__(self, array: Array) -> Array:
        ndim = len(self.order)
        return array[(None,) * (ndim - array.ndim)].transpose([a % ndim for a in self.order])

    def of_window(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return an array of one value for each cell of a window, with the axes (z, y, x)."""
        view = self(array)
        return np.asarray(view.reshape(view.shape[-3:]))


@lru_cache(maxsize=64)
def arrange_footprint(footprint: Footprint, arrangement: Arrangement) -> Footprint:
    """Return the footprint as a kernel sees it, with the axes (z, y, x)."""

    def pick(values: tuple[int, ...], otherwise: int) -> tuple[int, ...]:
        return tuple(values[a] if -a <= len(values) else otherwise for a in arrangement.order[-3:])

    chosen = None if footprint.chosen is None else arrangement.of_window(footprint.chosen)
    return Footprint(pick(footprint.shape, 1), pick(footprint.centre, 0), chosen)


class NeighbourhoodLaunch(Launch):
    """A launch whose images are arranged already, and which places its planes one by one.

    Call `choose_tile`, then `bind_neighbourhood` for each image that is read through a window.
    Place the planes of the results in `scratch`, and `start`.
    """

    def __init__(
        self, backend: CompiledBackend, kernel: str, source: Source, target: Target
    ) -> None:
        shape = target.pixels.shape
        super().__init__(backend, kernel, source.work_dtype, shape, axes=3)
        self.scratch = Scratch(backend.limits, source.work_dtype.itemsize)
        self.tile = self._fitted(_SMALLEST_TILE)
        self.fits = False
        """Whether the neighbourhoods fit into scratch. If not, they are read from a padded copy."""

    def choose_tile(
        self, windows: Sequence[Sequence[int]], results: int = 1, preferred: Sequence[Shape] = ()
    ) -> None:
        """Choose the best tile that has room for a neighbourhood of each window and the results.

        If none has, take the smallest tile and leave `fits` false.
        """
        limits = self._backend.limits

        def lay_out(tile: Shape) -> TileLayout:
            scratch = Scratch(limits, self._work_dtype.itemsize)
            for shape in [*(self._covered(tile, window) for window in windows), *[tile] * results]:
                scratch.plane(*shape)
            return TileLayout(tile, scratch.size, {})

        tiles = map(self._fitted, (*preferred, *limits.tiles, _SMALLEST_TILE))
        layout = first_fitting(limits, map(lay_out, tiles))
        self.fits = layout is not None
        self.tile = self._fitted(_SMALLEST_TILE) if layout is None else layout.tile

    def place_neighbourhood(self, window: Sequence[int]) -> Slot:
        """Place a plane in scratch for all the pixels that a tile's windows cover."""
        return self.scratch.plane(*self._covered(self.tile, window))

    def bind_neighbourhood(self, field: Any, source: Source, window: Footprint) -> None:
        """Fill in a `Neighbourhood`, with a plane of scratch or else a padded copy of the image."""
        field.depth, field.height, field.width = window.shape
        field.z, field.y, field.x = window.centre
        if self.fits:
            self.read_resized(field.source, source)
            field.slice_rows = self.tile[0] + window.shape[1] - 1
            field.slot = self.place_neighbourhood(window.shape)
        else:
            padded = self._pad(source, window)
            self.point(field.padded, padded)
            field.slice_rows = padded.shape[-2]

    def set_spans(self, field: Any, window: Footprint, slice_rows: int) -> None:
        """Fill in a `Spans` with the window's cells, for slices that are `slice_rows` apart."""
        spans = find_spans(window, slice_rows)
        field.list, field.count = self.address(self._backend.upload(spans)), len(spans)
        if window.chosen is None and window.shape[0] == 1:
            field.box = tuple(spans[0].tolist())

    def start(self, work_per_pixel: int) -> None:
        """Run the kernel with the chosen tile and the planes that have been placed."""
        self.run(TileLayout(self.tile, self.scratch.size, {}), work_per_pixel)

    def _covered(self, tile: Shape, window: Sequence[int]) -> Shape:
        """Return the shape of a neighbourhood's plane. On a CPU each row has a vector to spare."""
        depth, height, width = window
        spare = (self._backend.limits.vector_bytes or 0) // self._work_dtype.itemsize
        return depth * (tile[0] + height - 1), tile[1] + width - 1 + spare

    def _fitted(self, tile: Shape) -> Shape:
        return self._backend.limits.fitted(tile, self.image, self._work_dtype.itemsize)

    def _pad(self, source: Source, window: Footprint) -> Array:
        """Return a copy of the source that is extended as far as the windows reach.

        Its width is rounded up to whole tiles, because a CPU reads whole vectors.
        """
        *batch, depth, height, width = self._shape
        lengths = (depth, height, round_up(width, self.tile[1]))
        shape = (*batch, *(n + size - 1 for n, size in zip(lengths, window.shape, strict=True)))
        target, _ = temporary_image(self._backend, source, shape)
        pad(self._backend, source, target, window.centre)
        return target.pixels


def pad(backend: CompiledBackend, source: Source, target: Target, corner: Sequence[int]) -> None:
    """Copy the source to `corner` of the target's last axes. Its border rule fills the rest."""
    launch = Launch(backend, "pad", source.work_dtype, target.pixels.shape, len(corner))
    arguments = launch.arguments
    launch.read_resized(arguments.source, source)
    launch.write(arguments.target, target)
    arguments.z, arguments.y, arguments.x = (0, *corner)[-3:]
    launch.run_with_planes("values")


@lru_cache(maxsize=64)
def find_spans(window: Footprint, slice_rows: int) -> NDArray[np.int32]:
    """Return (row, column, length) for each run of adjacent cells in the window's rows."""
    steps = np.diff(window.cells.astype(np.int8), prepend=0, append=0)
    z, y, start = np.nonzero(steps > 0)
    stop = np.nonzero(steps < 0)[-1]
    return np.stack((z * slice_rows + y, start, stop - start), axis=1).astype(np.int32)
