"""Launches the kernels that resample an image."""

import math

import numpy as np

from ....backends.base import temporary_image
from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import TilePlanes
from ....core.image import Border, DType, Source, Target
from ...pointwise.primitives import copy
from .. import polynomials, primitives
from ..primitives import (
    ANTIALIASING,
    LINEAR,
    InterpolationKernel,
    Positions,
    farthest_position,
    is_resamplable,
)
from . import shortcuts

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
    _describe_sampling(launch, source := _readable(backend, source), interpolator)
    # Lanes past the edge repeat the last shift, so that they do not widen a CPU's box.
    _describe_map(launch, positions, source.work_dtype, Border("nearest"))
    launch.write(arguments.target, target)
    arguments.gain = interpolator.gain

    taps = arguments.sampling.interpolator.taps
    if limits.is_gpu:
        tile = _SPECIALISED_TILE if launch.is_specialised and itemsize == 4 else _GPU_TILE
        planes = TilePlanes(limits, itemsize, limits.fitted(tile, launch.image, itemsize))
        result = dy = planes.around()  # the result takes the place of dy, pixel by pixel
    else:
        planes, arguments.shortcut = shortcuts.plan(limits, source, positions, launch.image, taps)
        arguments.map.has_plain_shifts = shortcuts.are_plain(positions, launch.image, source)
        result, dy = planes.several(2)  # a shortcut that gives up must leave dy as it was
    slots = {"result": result, "map.shift_planes": (dy, planes.around() if positions.dx else dy)}
    launch.run(planes.layout(**slots), work_per_pixel=10 * taps * taps + 60)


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
    for axis, shift in enumerate((positions.dy, positions.dx)):
        if shift is not None:
            launch.read(pixel_map.shifts[axis], shift._replace(border=border))
            pixel_map.origin[axis] = int(positions.matrix[axis, 2])
    pixel_map.longest_shift = _rounded_down(min(positions.longest_shift, _LONGEST_SHIFT), dtype)
    pixel_map.degree = degree = polynomials.degree_of(coefficients)
    side = sources.constant("geometry/pixel_map.cuh", "POWERS")
    for (of_y, of_x), pair in zip(polynomials.powers(degree), coefficients.T.tolist(), strict=True):
        pixel_map.coefficients[of_x * side + of_y :: side * side] = pair


def _rounded_down(limit: float, dtype: DType) -> float:
    """Return the largest number of this type that does not exceed a positive limit."""
    rounded = dtype.type(limit)
    return float(np.nextafter(rounded, dtype.type(0)) if float(rounded) > limit else rounded)
