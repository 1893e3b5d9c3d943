"""Launches the kernels that resample an image."""

import math
from typing import Any

import numpy as np

from ...backends.base import temporary_image
from ...backends.compiled import sources
from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.launch import WIDEST_VECTOR, Launch
from ...backends.compiled.tiles import Shape, TilePlanes
from ...core.image import Border, DType, Source, Target
from ..pointwise.primitives import copy
from . import polynomials, primitives
from .primitives import (
    ANTIALIASING,
    LINEAR,
    InterpolationKernel,
    Positions,
    farthest_position,
    is_resamplable,
)

_CPU_TILES = (16, 512), (32, 256), (64, 128), (64, 64), (32, 64), (16, 64)
"""None is wider than WIDEST_WARP_TILE in source_box.cuh."""
_DISPLACED_CPU_TILE = (32, 256)
_MAX_BOX_VALUES = 1 << 16
_BOX_VALUES_PER_TAP = 4
"""A CPU reads taps one by one if a box would hold more than this many values for each of a row."""
_ROW_COST = 48
"""To begin a row of a tile or of a box takes as long as to fetch so many values."""
_GPU_TILE = (32, 32)
_SPECIALISED_TILE = (32, 64)
_AVERAGING_TILE = (16, 32)

_ONE_TAP = np.array([[1.0], [0]])  # of degree 1, so that an offset of NaN makes it NaN
_LONGEST_SHIFT = 2e9  # its whole part must fit an int


@primitives.resample.compiled
def _resample(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    positions: Positions,
    interpolator: InterpolationKernel,
) -> None:
    limits, itemsize = backend.limits, source.work_dtype.itemsize
    launch = Launch(backend, "resample", source.work_dtype, target.pixels.shape)
    arguments = launch.arguments
    _describe_sampling(launch, _readable(backend, source), interpolator)
    # Lanes past the edge repeat the last shift, so that they do not widen a CPU's box.
    _describe_map(launch, positions, source.work_dtype, Border("nearest"))
    launch.write(arguments.target, target)
    arguments.gain = interpolator.gain

    taps = arguments.sampling.interpolator.taps
    if limits.is_gpu:
        tile = _SPECIALISED_TILE if launch.is_specialised and itemsize == 4 else _GPU_TILE
    else:
        tile = _cpu_tile(positions, taps)
    planes = TilePlanes(limits, itemsize, limits.fitted(tile, launch.image, itemsize))
    result = planes.around()  # it takes the place of dy, pixel by pixel
    slots = {"map.shift_planes": (result, result if positions.dx is None else planes.around())}
    if not limits.is_gpu:
        arguments.box = _room_for_a_box(planes, positions, launch.image, taps)
    launch.run(planes.layout(result=result, **slots), work_per_pixel=15 * taps * taps + 15)


@primitives.average_shrunk.compiled
def _average_shrunk(
    backend: CompiledBackend, source: Source, sharp: Source, target: Target, positions: Positions
) -> None:
    limits, itemsize = backend.limits, source.work_dtype.itemsize
    launch = Launch(backend, "average_shrunk", source.work_dtype, target.pixels.shape)
    arguments, missing_outside = launch.arguments, Border("constant", math.nan)
    _describe_sampling(launch, _readable(backend, source), LINEAR)
    _describe_map(launch, positions, source.work_dtype, missing_outside)
    launch.read(arguments.sharp, sharp._replace(border=missing_outside))
    launch.write(arguments.target, target)
    for name, value in ANTIALIASING._asdict().items():
        setattr(arguments, name, value)
    planes = TilePlanes(limits, itemsize, limits.fitted(_AVERAGING_TILE, launch.image, itemsize))
    slots = {"result": planes.around(), "map.shift_planes": planes.several(2, 1)}
    launch.run(planes.layout(**slots), work_per_pixel=5000)


def _readable(backend: CompiledBackend, source: Source) -> Source:
    """Return the image as the kernels take it. A GPU would convert a pixel for each of its taps."""
    if is_resamplable(source) if backend.limits.is_gpu else source.nodata_mask is None:
        return source
    target, converted = temporary_image(backend, source)
    copy(backend, source, target)
    return converted


def _describe_sampling(launch: Launch, source: Source, interpolator: InterpolationKernel) -> None:
    sampling = launch.arguments.sampling
    launch.read_resized(sampling.source, source)
    sampling.source.pixels.is_aligned = False  # the kernel gains nothing by knowing it
    sampling.is_plain = is_resamplable(source)
    sampling.farthest = farthest_position(source.pixels.shape)
    coefficients = _ONE_TAP if interpolator.snaps else interpolator.coefficients
    powers, taps = coefficients.shape
    sampling.interpolator.taps, sampling.interpolator.degree = taps, powers - 1
    sampling.interpolator.min_support = interpolator.min_support
    launch.set_weights(sampling.interpolator.weights, coefficients[::-1])


def _describe_map(launch: Launch, positions: Positions, dtype: DType, border: Border) -> None:
    """Fill in a `PixelMap`. `border` is the rule for its displacements."""
    pixel_map, coefficients = launch.arguments.map, positions.coefficients
    pixel_map.has_plain_shifts = True
    for axis, shift in enumerate((positions.dy, positions.dx)):
        if shift is not None:
            pixel_map.has_plain_shifts &= _is_plain_plane(shift, launch.image, dtype)
            launch.read(pixel_map.shifts[axis], shift._replace(border=border))
            pixel_map.origin[axis] = int(positions.matrix[axis, 2])
    pixel_map.longest_shift = _rounded_down(min(positions.longest_shift, _LONGEST_SHIFT), dtype)
    pixel_map.degree = degree = polynomials.degree_of(coefficients)
    side = sources.constant("geometry/pixel_map.cuh", "POWERS")
    for (of_y, of_x), pair in zip(polynomials.powers(degree), coefficients.T.tolist(), strict=True):
        pixel_map.coefficients[of_x * side + of_y :: side * side] = pair


def _is_plain_plane(image: Source, shape: Shape, dtype: DType) -> bool:
    """Return whether a kernel can address any tile of an image as it does a plane of scratch."""
    pixels = image.pixels
    is_near = abs(pixels.strides[-2]) * max(rows for rows, _ in _CPU_TILES) < 2**31
    return is_resamplable(image) and (pixels.dtype, pixels.shape[-2:]) == (dtype, shape) and is_near


def _cpu_tile(positions: Positions, taps: int) -> Shape:
    """Return the tile whose box of the source is the least work for each of its pixels."""
    if positions.dy is not None or positions.dx is not None:
        return _DISPLACED_CPU_TILE
    slopes = np.abs(positions.matrix[:, :2]).tolist()

    def cost(tile: Shape) -> tuple[bool, float]:
        height, width = (by_y * tile[0] + by_x * tile[1] + taps + 2 for by_y, by_x in slopes)
        work = height * (width + _ROW_COST) + 4 * _ROW_COST * tile[0]
        return height * (width + 32) > _MAX_BOX_VALUES, work / math.prod(tile)

    return min(_CPU_TILES, key=cost)


def _room_for_a_box(planes: TilePlanes, positions: Positions, image: Shape, taps: int) -> Any:
    """Place a CPU's box of the source in scratch, and return the `BoxRoom` that describes it."""
    capacity = min(_BOX_VALUES_PER_TAP * (taps + 2) * math.prod(planes.tile), _MAX_BOX_VALUES)
    bulge = np.zeros(2)
    if positions.bend is not None:
        # This bounds the error of interpolating linearly between the corners of a tile.
        rows, columns = slice(0, image[0]), slice(0, image[1] + WIDEST_VECTOR)
        for axis, side in enumerate(planes.tile):
            slope = polynomials.derivative(positions.coefficients, axis)
            curvature = polynomials.largest(polynomials.derivative(slope, axis), rows, columns)
            bulge += curvature * (side**2 / 8)
    return planes.plane(1, capacity), capacity, tuple(bulge)


def _rounded_down(limit: float, dtype: DType) -> float:
    """Return the largest number of this type that does not exceed a positive limit."""
    rounded = dtype.type(limit)
    return float(np.nextafter(rounded, dtype.type(0)) if float(rounded) > limit else rounded)
