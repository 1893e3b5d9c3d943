"""Launches the kernel that resamples an image."""

import numpy as np

from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.launch import Launch
from ...backends.compiled.tiles import TilePlanes
from ...core.image import DType, Source, Target
from . import primitives
from .primitives import InterpolationKernel, Positions, farthest_position, is_resamplable

_LEVEL_CPU_TILE = (8, 1024)  # a warp has no halo to fetch, and memory is quickest along rows
_SLANTED_CPU_TILE = (32, 128)  # the source's lines must stay in the cache from one row to the next
_GPU_TILE = (32, 32)
_SPECIALISED_TILE = (32, 64)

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
    assert is_resamplable(source)
    launch = Launch(backend, "resample", source.work_dtype, target.pixels.shape)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source)
    arguments.source.pixels.is_aligned = False  # the kernel gains nothing by knowing it
    for field, shift in zip(arguments.shifts, (positions.dy, positions.dx), strict=True):
        if shift is not None:
            launch.read(field, shift)
    launch.write(arguments.target, target)
    arguments.matrix = tuple(positions.matrix.flat)
    longest_shift = min(positions.longest_shift, _LONGEST_SHIFT)
    arguments.longest_shift = _rounded_down(longest_shift, source.work_dtype)
    arguments.farthest = farthest_position(source.pixels.shape)
    arguments.gain = interpolator.gain

    coefficients = _ONE_TAP if interpolator.snaps else interpolator.coefficients
    powers, taps = coefficients.shape
    arguments.interpolator.taps, arguments.interpolator.degree = taps, powers - 1
    arguments.interpolator.min_support = interpolator.min_support
    launch.set_weights(arguments.interpolator.weights, coefficients[::-1])

    limits, itemsize = backend.limits, source.work_dtype.itemsize
    if limits.is_gpu:
        tile = _SPECIALISED_TILE if launch.is_specialised and itemsize == 4 else _GPU_TILE
    else:
        tile = _SLANTED_CPU_TILE if positions.matrix[0, 1] else _LEVEL_CPU_TILE
    planes = TilePlanes(limits, itemsize, limits.fitted(tile, launch.image, itemsize))
    arguments.lookahead = _bytes_ahead(source, positions, planes.tile[1])
    result = planes.around()  # it takes the place of dy, pixel by pixel
    shift_planes = result, (result if positions.dx is None else planes.around())
    layout = planes.layout(shift_planes=shift_planes, result=result)
    launch.run(layout, work_per_pixel=50 * taps)


def _bytes_ahead(source: Source, positions: Positions, columns: int) -> int:
    """Return how far a position moves in the source over so many columns of the result."""
    slopes = positions.matrix[:, 1].tolist()
    return sum(
        int(min(max(slope * columns, -length), length)) * stride
        for slope, length, stride in zip(
            slopes, source.pixels.shape[-2:], source.pixels.strides[-2:], strict=True
        )
    )


def _rounded_down(limit: float, dtype: DType) -> float:
    """Return the largest number of this type that does not exceed a positive limit."""
    rounded = dtype.type(limit)
    return float(np.nextafter(rounded, dtype.type(0)) if float(rounded) > limit else rounded)
