"""The primitives of this package as launches of the kernels in kernels/blocks."""

import math
from functools import lru_cache

import numpy as np

from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.launch import Launch
from ...backends.compiled.tiles import Shape, TileLayout, TileLimits, TilePlanes, first_fitting
from ...core.dtypes import FLOAT32
from ...core.image import Array, DType, Number, Source, Target
from . import primitives

_SMALLEST_TILE = (8, 32)
_WORK_TO_HALVE = 40  # multiplications for each mean


@primitives.lay_out.compiled
def lay_out(
    backend: CompiledBackend, pixels: Array, blocks: Array, fill: Number, predictor: int
) -> None:
    dtype = pixels.dtype
    assert pixels.strides[-1] == dtype.itemsize or pixels.shape[-1] == 1
    shape = math.prod(blocks.shape[:3]), *blocks.shape[3:5]
    launch = Launch(backend, "lay_out", FLOAT32, shape, axes=3)
    arguments = launch.arguments
    arguments.pixels, arguments.blocks = launch.address(pixels), launch.address(blocks)
    arguments.band_stride, arguments.row_stride, _ = pixels.strides
    _, arguments.height, arguments.width = pixels.shape
    _, arguments.down, arguments.across, _, _, arguments.samples = blocks.shape
    arguments.value_bytes, arguments.is_real = dtype.itemsize, dtype.kind == "f"
    arguments.predictor, arguments.fill = predictor - 1, _bits_of(fill, dtype)
    launch.run_with_planes()


@lru_cache(maxsize=64)
def _bits_of(value: Number, dtype: DType) -> int:
    """Return a value's bits. Those of a complex128's imaginary part, which is 0, are left out."""
    return int(np.array([value], dtype).view(f"u{min(dtype.itemsize, 8)}")[0])


@primitives.halve.compiled
def halve(
    backend: CompiledBackend, source: Source, target: Target, corner: Shape, size: Shape
) -> None:
    work_dtype = source.work_dtype
    launch = Launch(backend, "halve", work_dtype, target.pixels.shape)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source)
    launch.write(arguments.target, target)
    arguments.y, arguments.x = corner
    arguments.drift_y, arguments.drift_x = (n % 2 / (n // 2) if n > 1 else 0 for n in size)
    arguments.nudge = 1 + float(np.finfo(work_dtype).eps) * (target.pixels.dtype.kind in "iu")
    launch.run(_layout(backend.limits, work_dtype.itemsize, launch.image), _WORK_TO_HALVE)


@lru_cache(maxsize=64)
def _layout(limits: TileLimits, itemsize: int, image: Shape) -> TileLayout:
    def with_tile(tile: Shape) -> TileLayout:
        planes = TilePlanes(limits, itemsize, limits.fitted(tile, image, itemsize))
        height, width = planes.shape()
        return planes.layout(
            pixels=planes.plane(2 * height + 1, 2 * width + 1), means=planes.around()
        )

    layout = first_fitting(limits, map(with_tile, (*limits.tiles, _SMALLEST_TILE)))
    assert layout is not None
    return layout
