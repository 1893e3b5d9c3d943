"""Packs a kernel's arguments. Arrays of any shape and strides become (batch, z, y, x)."""

import ctypes
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.image import Array, DType, Number, Source, Target, encoding
from . import sources
from .backend import CompiledBackend
from .recording import Launched, note
from .tiles import Shape, TileLayout, plain_layout

_C_NAMES = {"f": "float", "d": "double"}
_MAX_TILES = 2**31 - 1  # the length of a CUDA grid

WIDEST_VECTOR = 16  # values
WIDEST_ACCESS = 16  # bytes, on a GPU
_QUAD = 4

_WORK_PER_PIXEL = 16
_FARTHEST_CORNER = 2**31 - 1


class Launch:
    """One launch of a kernel. Fill in `arguments` with the help of the methods, then `run`.

    `axes` are the axes of `shape` that the kernel sees as (x), (y, x) or (z, y, x), or the number
    of last axes that it sees so. All others are a batch. `struct` names the arguments of a kernel
    that only a CPU has.
    """

    def __init__(
        self,
        backend: CompiledBackend,
        kernel: str,
        work_dtype: DType,
        shape: tuple[int, ...],
        axes: Sequence[int] | int = 2,
        struct: str | None = None,
    ) -> None:
        axes = range(len(shape))[-axes:] if isinstance(axes, int) else axes
        self._backend, self._work_dtype, self._shape, self._axes = backend, work_dtype, shape, axes
        self._kernel = f"{kernel}_{_C_NAMES[work_dtype.char]}"
        self.arguments = sources.struct(struct or sources.kernels()[self._kernel].arguments)()
        self.image: Shape = (shape[axes[-2]] if len(axes) > 1 else 1, shape[axes[-1]])
        self.is_specialised = backend.limits.specialises(shape)
        self._arrays: list[tuple[Any, int]] = []
        self._strides: list[tuple[int, ...]] = []
        self._sources: list[Any] = []
        self._images: list[Array] = []  # kept alive until the launch has been queued
        self._tables: list[Array] = []
        self._work = 0

    def read(self, field: Any, source: Source) -> None:
        """Describe an image of the launch's shape in a `Source` of the arguments."""
        self.point(field.pixels, source.pixels)
        if source.nodata_mask is not None:
            self.point(field.nodata_mask, source.nodata_mask)
        dtype = source.pixels.dtype
        field.height, field.width = self.image
        field.type = _type_code(dtype)
        field.border = sources.enum("Border")[source.border.mode]
        field.cval = source.border.cval
        if source.nodata is not None:
            field.has_nodata = True
            field.nodata_low, field.nodata_high = (_scalar(end, dtype) for end in source.nodata)
        self._sources.append(field)

    def read_all(self, fields: Iterable[Any], images: Iterable[Source]) -> None:
        """Read each image into the next field. Fields that are left over stay empty."""
        for image, field in _paired(images, fields):
            self.read(field, image)

    def read_from(self, source: Source, corner: Sequence[int]) -> None:
        """Set the argument `source`, and the corner in it at which the launch begins."""
        if max(corner, default=0) > _FARTHEST_CORNER:
            raise ValueError(
                f"an image of shape {source.pixels.shape} has too long an axis for a transform"
            )
        arguments, shape = self.arguments, source.pixels.shape
        self.read_resized(arguments.source, source)
        starts = (0,) * (len(shape) - len(corner)) + tuple(corner)
        arguments.z, arguments.y, arguments.x = (0, 0, *(starts[axis] for axis in self._axes))[-3:]

    def read_resized(self, field: Any, source: Source) -> None:
        """Read a source that has lengths of its own along `axes`, as beside a padded result."""
        self.read(field, source)
        lengths = [source.pixels.shape[axis] for axis in self._axes]
        field.height, field.width = (1, *lengths)[-2:]
        if len(lengths) == 3:
            field.depth = lengths[0]
            self._sources.pop()

    def write(self, field: Any, target: Target) -> None:
        """Describe a result in a `Target` of the arguments."""
        self.point(field.pixels, target.pixels)
        if target.nodata_mask is not None:
            self.point(field.nodata_mask, target.nodata_mask)
        dtype = target.pixels.dtype
        field.type = _type_code(dtype)
        if dtype == self._work_dtype and target.nodata is None and target.nodata_mask is None:
            field.verbatim = True
            return
        rules = encoding(dtype, target.nodata)
        field.fill = _scalar(rules.fill, dtype)
        field.lowest, field.highest = rules.lowest, rules.highest
        field.below, field.nodata, field.above = rules.below, rules.nodata, rules.above

    def write_all(self, fields: Iterable[Any], targets: Iterable[Target]) -> None:
        """Write each target from the next field. Fields that are left over stay empty."""
        for target, field in _paired(targets, fields):
            self.write(field, target)

    def set_weights(self, field: Any, weights: NDArray[Any]) -> None:
        """Pass weights by value to a GPU if they fit, and otherwise by their address."""
        weights = np.ascontiguousarray(weights, self._work_dtype)
        if self._backend.limits.is_gpu and weights.nbytes <= ctypes.sizeof(field.near):
            ctypes.memmove(field.near, weights.ctypes.data, weights.nbytes)
            field.near_bytes = weights.nbytes
        else:
            field.far = self.address(self._backend.upload(weights))

    def address(self, array: Array) -> int:
        """Return the address of a contiguous array, and keep that alive for the launch."""
        self._tables.append(array)
        return self._backend.address(array)

    def workers(self, work_per_pixel: int) -> int:
        """Return how many host threads `run` will use for this much work."""
        self._work = math.prod(self._shape) * work_per_pixel
        return self._backend.workers(self._work)

    def run(self, layout: TileLayout, work_per_pixel: int) -> None:
        """Give the arguments the layout's slots, and run. Work is counted in multiplications."""
        for path, slot in layout.slots.items():
            *owners, member = path.split(".")
            setattr(reduce(getattr, owners, self.arguments), member, slot)
        limits, itemsize = self._backend.limits, self._work_dtype.itemsize
        tile = limits.interruptible(layout.tile, work_per_pixel, itemsize)
        self._run_tiles(tile, layout.scratch_bytes, self.workers(work_per_pixel))

    def run_with_planes(self, *names: str) -> None:
        """Run a kernel that does little work, and whose slots are each a plane without a halo."""
        limits, itemsize = self._backend.limits, self._work_dtype.itemsize
        self.run(plain_layout(limits, itemsize, self.image, names), _WORK_PER_PIXEL)

    def _run_tiles(self, tile: Shape, scratch_bytes: int, workers: int) -> None:
        stack = _stack(self._shape, self._axes, tuple(self._strides))
        down, across = -(-self.image[0] // tile[0]), -(-self.image[1] // tile[1])
        tiles = stack.batch * stack.depth * down * across
        if tiles > _MAX_TILES:
            raise ValueError(f"an image of shape {self._shape} has too many planes for one call")
        self.arguments.grid = (
            stack.batch, stack.depth, *self.image, *tile, down, across, scratch_bytes,
            self.is_specialised,
        )  # fmt: skip
        for field in self._sources:
            field.depth = stack.depth
        for offsets in stack.offsets:
            for (field, start), offset, strides in zip(
                self._arrays, offsets, stack.strides, strict=True
            ):
                field.data, field.stride = start + offset, strides
            self._backend.run(self._kernel, self.arguments, tiles, workers)
            fields = [field for field, _ in self._arrays]
            launched = self._backend, self._kernel, self.arguments, tiles, self._work
            note(Launched(*launched, fields, self._tables))

    def point(self, field: Any, array: Array) -> None:
        """Describe a plain array. An axis of length 1 is broadcast, and so is a scalar."""
        strides = array.strides
        if not strides:
            strides = (0,) * len(self._shape)
        elif array.shape != self._shape:
            strides = tuple(s * (n > 1) for s, n in zip(strides, array.shape, strict=True))
        address = self._backend.address(array)
        if self.is_specialised:
            field.is_aligned = _is_aligned(address, array, strides, self._axes)
        self._images.append(array)
        self._arrays.append((field, address))
        self._strides.append(strides)


def _is_aligned(address: int, array: Array, strides: Sequence[int], axes: Sequence[int]) -> bool:
    """Return whether a GPU can access an array by quads; see kernels/runtime/gpu/walk.cuh."""
    if not array.ndim:
        return False
    size, x = array.dtype.itemsize, axes[-1] % len(strides)
    others = [step for axis, step in enumerate(strides) if axis != x and array.shape[axis] > 1]
    return bool(
        strides[x] == size
        and math.gcd(address, *others) % min(_QUAD * size, WIDEST_ACCESS) == 0
        and max(array.shape[x] * size, abs(strides[axes[-2:][0]])) <= _FARTHEST_CORNER
    )


def _paired(images: Iterable[Any], fields: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    images = list(images)
    return zip(images, list(fields)[: len(images)], strict=True)


class _Stack(NamedTuple):
    """How the arrays of a launch map onto the kernel's (batch, z, y, x)."""

    batch: int
    depth: int
    strides: list[tuple[int, ...]]
    """The strides of each array along those four axes, in bytes."""
    offsets: list[list[int]]
    """The start of each array in each launch. Batch axes that do not merge take several."""


@lru_cache(maxsize=64)
def _stack(
    shape: tuple[int, ...], axes: Sequence[int], strides: tuple[tuple[int, ...], ...]
) -> _Stack:
    batch: list[tuple[int, int]] = []  # lengths and axes
    for axis, size in enumerate(shape):
        if axis in axes or size == 1:
            continue
        if batch and all(steps[batch[-1][1]] == steps[axis] * size for steps in strides):
            size *= batch.pop()[0]  # every array steps evenly over both axes
        batch.append((size, axis))
    unused = [(1, 0)]
    image = unused * (len(axes) == 1) + [(shape[axis], axis) for axis in axes]
    *looped, first, z, y, x = unused * 2 + batch + image
    return _Stack(
        first[0],
        z[0],
        [tuple(steps[axis] for _, axis in (first, z, y, x)) for steps in strides],
        [
            [
                sum(i * steps[axis] for i, (_, axis) in zip(index, looped, strict=True))
                for steps in strides
            ]
            for index in np.ndindex(*(size for size, _ in looped))
        ],
    )


@cache
def _type_code(dtype: DType) -> int:
    kind = {"u": "uint", "i": "int", "f": "float"}[dtype.kind]
    return sources.enum("Type")[f"{kind}{8 * dtype.itemsize}"]


def _scalar(value: Number, dtype: DType) -> tuple[Number, Number]:
    return (0, value) if dtype.kind == "f" else (value, 0)


def padded_table(
    backend: CompiledBackend, lines: Sequence[NDArray[np.float64]], work_dtype: DType
) -> Array:
    """Upload lines end to end, with padding so that a kernel can load whole vectors from them."""
    return backend.upload(np.concatenate((*lines, np.zeros(WIDEST_VECTOR)), dtype=work_dtype))
