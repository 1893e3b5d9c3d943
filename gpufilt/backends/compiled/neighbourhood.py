"""The Python side of kernels/runtime/neighbourhood.cuh: which axes a tile has, and where its windows lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.footprints import Footprint
from ...core.image import Array, Source, Target
from ...core.memory import round_up
from .backend import CompiledBackend
from .launch import Launch
from .tiles import Scratch, Shape

_WIDE_ENOUGH = 32  # for an axis to fill the width of a tile
_SMALLEST_TILE = (8, 32)
_PADDING_WORK = 16


@dataclass(frozen=True)
class Arrangement:
    """An order of an image's axes that ends with a kernel's (z, y, x)."""

    order: tuple[int, ...]
    """Counted from the end. An image of fewer than three axes gains some in front."""

    @classmethod
    def of(cls, pixels: Array, window: Sequence[int], room: int = 3) -> "Arrangement":
        """The window's axes lie among the last `room`. Long axes of short strides come last."""
        shape, strides = (1, 1, *pixels.shape), (0, 0, *pixels.strides)
        axes = list(range(-max(pixels.ndim, 3), 0))
        axes.sort(key=lambda axis: (min(shape[axis], _WIDE_ENOUGH), -abs(strides[axis])))
        spanned = [axis for axis, size in enumerate(window, start=-len(window)) if size > 1]
        inner = sorted(axes, key=spanned.__contains__)[-room:]
        return cls(tuple(sorted(axes, key=inner.__contains__)))

    @classmethod
    def with_bands(cls, pixels: Array, ndim: int) -> "Arrangement":
        """For a window over the last one or two axes. The axis before them becomes z."""
        z = -ndim - 1
        *outer, y, x = (axis for axis in cls.of(pixels, (2,) * ndim, room=ndim).order if axis != z)
        return cls((*outer, z, y, x))

    def __call__(self, array: Array) -> Array:
        ndim = len(self.order)
        return array[(None,) * (ndim - array.ndim)].transpose([a % ndim for a in self.order])

    def of_window(self, array: NDArray[Any]) -> NDArray[Any]:
        arranged = self(array)
        return np.asarray(arranged.reshape(arranged.shape[-3:]))


@lru_cache(maxsize=64)
def arranged(footprint: Footprint, arrangement: Arrangement) -> Footprint:
    def picked(values: tuple[int, ...], otherwise: int) -> tuple[int, ...]:
        return tuple(values[a] if -a <= len(values) else otherwise for a in arrangement.order[-3:])

    chosen = None if footprint.chosen is None else arrangement.of_window(footprint.chosen)
    return Footprint(picked(footprint.shape, 1), picked(footprint.centre, 0), chosen)


class NeighbourhoodLaunch(Launch):
    """A launch on arranged images, with the layout of its scratch."""

    def __init__(
        self, backend: CompiledBackend, kernel: str, source: Source, target: Target
    ) -> None:
        shape = target.pixels.shape
        super().__init__(backend, kernel, source.work_dtype, shape, range(len(shape))[-3:])
        self.scratch = Scratch(backend.limits, source.work_dtype.itemsize)
        self.tile = self._fitted(_SMALLEST_TILE)
        self.fits = False
        """Are the surroundings in scratch?"""

    def choose_tile(
        self, windows: Sequence[Sequence[int]], results: int = 1, preferred: Sequence[Shape] = ()
    ) -> None:
        """The best with room for the surroundings of these windows, and for the results."""
        limits = self._backend.limits
        for tile in (*preferred, *limits.tiles, _SMALLEST_TILE):
            self.tile, scratch = self._fitted(tile), Scratch(limits, self._work_dtype.itemsize)
            for shape in [*map(self.covered, windows), *[self.tile] * results]:
                scratch.plane(*shape)
            self.fits = scratch.fits
            if self.fits:
                return

    def covered(self, window: Sequence[int]) -> Shape:
        """The plane for a tile's surroundings. A CPU has a vector to spare in each row."""
        depth, height, width = window
        spare = (self._backend.limits.vector_bytes or 0) // self._work_dtype.itemsize
        return depth * (self.tile[0] + height - 1), self.tile[1] + width - 1 + spare

    def bind_neighbourhood(self, field: Any, source: Source, window: Footprint) -> None:
        field.depth, field.height, field.width = window.shape
        field.z, field.y, field.x = window.centre
        if self.fits:
            self.read_resized(field.source, source)
            field.slice_rows = self.tile[0] + window.shape[1] - 1
            field.slot = self.scratch.plane(*self.covered(window.shape))
        else:
            padded = self._padded(source, window)
            self.point(field.padded, padded)
            field.slice_rows = padded.shape[-2]

    def set_spans(self, field: Any, window: Footprint, slice_rows: int) -> None:
        spans = _spans(window, slice_rows)
        field.list, field.count = self.address(self._backend.upload(spans)), len(spans)
        if window.chosen is None and window.shape[0] == 1:
            field.box = tuple(spans[0].tolist())

    def start(self, work_per_pixel: int) -> None:
        self.run_tiles(self.tile, self.scratch.size, self.workers(work_per_pixel))

    def _fitted(self, tile: Shape) -> Shape:
        return self._backend.limits.fitted(tile, self.image, self._work_dtype.itemsize)

    def _padded(self, source: Source, window: Footprint) -> Array:
        """With whole tiles along x, since a CPU reads whole vectors."""
        *batch, depth, height, width = self._shape
        lengths = (depth, height, round_up(width, self.tile[1]))
        shape = (*batch, *(n + size - 1 for n, size in zip(lengths, window.shape, strict=True)))
        target = Target(self._backend.empty(shape, source.work_dtype))
        launch = NeighbourhoodLaunch(self._backend, "pad", source, target)
        arguments = launch.arguments
        launch.choose_tile([])
        launch.read_resized(arguments.source, source)
        launch.write(arguments.target, target)
        arguments.z, arguments.y, arguments.x = window.centre
        arguments.values = launch.scratch.plane(*launch.tile)
        launch.start(_PADDING_WORK)
        return target.pixels


@lru_cache(maxsize=64)
def _spans(window: Footprint, slice_rows: int) -> NDArray[np.int32]:
    steps = np.diff(window.cells.astype(np.int8), prepend=0, append=0)
    z, y, start = np.nonzero(steps > 0)
    stop = np.nonzero(steps < 0)[-1]
    return np.stack((z * slice_rows + y, start, stop - start), axis=1).astype(np.int32)
