"""Launches the kernel that resamples an image."""

from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.launch import Launch
from ...backends.compiled.tiles import TilePlanes
from ...core.image import Source, Target
from . import primitives
from .primitives import InterpolationKernel, Positions, farthest_position

_CPU_TILE = (8, 1024)  # a warp has no halo to fetch, and memory is quickest along rows
_GPU_TILE = (32, 32)


@primitives.resample.compiled
def _resample(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    positions: Positions,
    interpolator: InterpolationKernel,
) -> None:
    assert source.pixels.dtype == source.work_dtype
    launch = Launch(backend, "resample", source.work_dtype, target.pixels.shape)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source)
    for field, shift in (arguments.dy, positions.dy), (arguments.dx, positions.dx):
        if shift is not None:
            launch.read(field, shift)
    launch.write(arguments.target, target)
    arguments.matrix = tuple(positions.matrix.flat)
    arguments.longest_shift = positions.longest_shift
    arguments.farthest = farthest_position(source.pixels.shape)
    arguments.gain, arguments.snaps = interpolator.gain, interpolator.snaps
    arguments.min_support = interpolator.min_support

    powers, taps = interpolator.coefficients.shape
    arguments.taps, arguments.degree = taps, powers - 1
    launch.set_weights(arguments.weights, interpolator.coefficients[::-1])

    limits, itemsize = backend.limits, source.work_dtype.itemsize
    tile = limits.fitted(_GPU_TILE if limits.is_gpu else _CPU_TILE, launch.image, itemsize)
    planes = TilePlanes(limits, itemsize, tile)
    down, across, result = planes.several(3)
    launch.run(planes.layout(down=down, across=across, result=result), work_per_pixel=50 * taps)
