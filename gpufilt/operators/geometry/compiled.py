"""The primitives of this family as kernel launches."""

from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.many_planes import MotionLaunch
from ...core.image import Source, Target
from . import primitives
from .primitives import InterpolationKernel, Positions, farthest_position

_CPU_STRIP = (8, 1024)  # a warp has no halo to fetch, and memory is quickest along rows


@primitives.resample.compiled
def _resample(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    positions: Positions,
    interpolator: InterpolationKernel,
) -> None:
    assert source.pixels.dtype == source.work_dtype
    launch = MotionLaunch(backend, "resample", source.work_dtype, target)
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
    launch.run_with(
        lambda planes: {"down": planes.one(), "across": planes.one(), "result": planes.one()},
        work_per_pixel=50 * taps,
        on_cpu=_CPU_STRIP,
    )
