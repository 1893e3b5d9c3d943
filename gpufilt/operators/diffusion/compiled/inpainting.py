"""Launches the kernels of inpainting."""

from collections.abc import Callable

from ....backends.base import temporary_image
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.flags import FLAG, may_be_raised
from ....backends.compiled.launch import Launch
from ....core.image import Array, Border, Source, Target
from ...pointwise import primitives as pointwise
from .. import primitives
from ..primitives import EDGE_BASELINE, HOLE_CELL, Holes, Paths, Relaxation, Structure, TensorField
from . import layout
from .layout import WORK_PER_PIXEL
from .structure import compute_structure, windows_to_try


def _in_place(image: Source) -> Source:
    """Prepare an image that a launch both reads and writes.

    A tile may reach beyond the image's edge, and must not find there what another one is writing.
    """
    return image._replace(border=Border("constant"))


@primitives.map_holes.compiled
def _map_holes(backend: CompiledBackend, source: Source) -> Array | None:
    if not source.may_have_missing:
        return None
    launch = Launch(backend, "inpaint_map", source.work_dtype, source.pixels.shape)
    cells = [-(-size // HOLE_CELL) for size in launch.image]
    flags = backend.zeros((*source.pixels.shape[:-2], *cells), FLAG)
    launch.read(launch.arguments.source, source)
    launch.point(launch.arguments.map, flags)
    tiles = layout.for_holes(backend.limits, source.work_dtype.itemsize, launch.image, "values")
    launch.run(tiles, WORK_PER_PIXEL)
    return flags if may_be_raised(backend, flags) else None


@primitives.measure_structure.compiled
def _measure_structure(
    backend: CompiledBackend, structure: Structure, original: Source, spare: TensorField
) -> TensorField:
    guide, work_dtype = structure.image, structure.image.work_dtype
    launch = Launch(backend, "inpaint_structure", work_dtype, structure.shape)
    arguments = launch.arguments
    for window in windows_to_try(launch, structure):
        radius = len(window) // 2
        if tiles := layout.for_structure(backend.limits, work_dtype.itemsize, launch.image, radius):
            launch.read(arguments.original, original)
            launch.read(arguments.guide, guide)
            launch.write_all(arguments.targets, (Target(entry.pixels) for entry in spare))
            launch.set_weights(arguments.window, window)
            arguments.radius = radius
            launch.run(tiles, WORK_PER_PIXEL)
            return spare
    return TensorField(*compute_structure(backend, structure, margin=0))


@primitives.steer.compiled
def _steer(
    backend: CompiledBackend,
    guidance: TensorField | Source,
    original: Source,
    result: TensorField,
    floor: float,
) -> None:
    shape, work_dtype = original.pixels.shape, original.work_dtype
    launch = Launch(backend, "inpaint_steer", work_dtype, shape)
    arguments = launch.arguments
    launch.read(arguments.original, original)
    if isinstance(guidance, TensorField):
        launch.read_all(arguments.fields, map(_in_place, guidance))
    else:
        launch.read(arguments.fields[1], guidance)
    launch.write_all(arguments.targets, (Target(entry.pixels) for entry in result))
    arguments.floor = floor
    launch.run(
        layout.for_steering(backend.limits, work_dtype.itemsize, launch.image), WORK_PER_PIXEL
    )


@primitives.fill_rims.compiled
def _fill_rims(
    backend: CompiledBackend, guess: Source, target: Target, holes: Holes, count: int
) -> None:
    launch = Launch(backend, "inpaint_rim", guess.work_dtype, guess.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.source, guess)
    launch.read(arguments.depth, _in_place(holes.depth))
    launch.point(arguments.map, holes.map)
    launch.write(arguments.target, target)
    launch.write(arguments.deeper, Target(holes.depth.pixels))
    arguments.count = count
    tiles = layout.for_rims(backend.limits, guess.work_dtype.itemsize, launch.image, count)
    launch.run(tiles, WORK_PER_PIXEL)


@primitives.interpolate_chords.compiled
def _interpolate_chords(
    backend: CompiledBackend, guess: Source, target: Target, holes: Holes, reach: int
) -> None:
    _improve_guess(backend, "inpaint_chords", guess, target, holes, reach)


@primitives.average_neighbours.compiled
def _average_neighbours(
    backend: CompiledBackend, guess: Source, target: Target, holes: Holes, spacing: int
) -> None:
    _improve_guess(backend, "inpaint_average", guess, target, holes, spacing)


def _improve_guess(
    backend: CompiledBackend, kernel: str, guess: Source, target: Target, holes: Holes, reach: int
) -> None:
    launch = Launch(backend, kernel, guess.work_dtype, guess.pixels.shape)
    arguments = launch.arguments
    launch.point(arguments.map, holes.map)
    launch.read(arguments.guess, guess)
    launch.read(arguments.depth, holes.depth._replace(border=guess.border))
    launch.write(arguments.target, target)
    arguments.reach = reach
    tiles = layout.for_holes(
        backend.limits, guess.work_dtype.itemsize, launch.image, "values", "depths"
    )
    launch.run(tiles, WORK_PER_PIXEL)


@primitives.prepare_relaxation.compiled
def _prepare_relaxation(
    backend: CompiledBackend,
    current: Source,
    previous: Source,
    target: Target,
    relaxation: Relaxation,
) -> Callable[[float], None]:
    launch = Launch(backend, "inpaint_relax", current.work_dtype, current.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.original, relaxation.holes.original)
    launch.point(arguments.map, relaxation.holes.map)
    launch.read(arguments.current, current)
    launch.read(arguments.previous, _in_place(previous))
    launch.read_all(arguments.fields, relaxation.anisotropy)
    launch.write(arguments.target, target)
    arguments.step = relaxation.step
    arguments.stiffness, arguments.baseline = relaxation.stiffness, EDGE_BASELINE
    tiles = layout.for_relaxation(backend.limits, current.work_dtype.itemsize, launch.image)

    def relax(momentum: float) -> None:
        arguments.momentum = momentum
        launch.run(tiles, WORK_PER_PIXEL)

    return relax


@primitives.reopen_holes.compiled
def _reopen_holes(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    original: Source,
    wanted: Source | None,
    count: int,
) -> None:
    launch = Launch(backend, "inpaint_reopen", source.work_dtype, source.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.source, source)
    launch.read(arguments.original, original._replace(border=source.border))
    if wanted is not None:
        launch.read(arguments.wanted, wanted)
    launch.write(arguments.target, target)
    arguments.count = count
    tiles = layout.for_reopening(backend.limits, source.work_dtype.itemsize, launch.image, count)
    launch.run(tiles, WORK_PER_PIXEL)


@primitives.interpolate_paths.compiled
def _interpolate_paths(
    backend: CompiledBackend, frames: Source, target: Target, paths: Paths
) -> None:
    work_dtype = frames.work_dtype

    def decoded(image: Source) -> Source:
        if image.pixels.dtype != work_dtype or image.nodata or image.nodata_mask is not None:
            into, copy = temporary_image(backend, frames)
            pointwise.copy(backend, image, into)
            return copy
        return image._replace(border=frames.border)

    launch = Launch(backend, "inpaint_paths", work_dtype, frames.pixels.shape, 3)
    arguments = launch.arguments
    launch.read(arguments.frames, decoded(frames))
    for axis, velocity in enumerate(paths.velocity):
        if isinstance(velocity, Source):
            launch.read(arguments.velocity[axis], decoded(velocity))
        else:
            arguments.steady[axis] = velocity
    launch.write(arguments.target, target)
    arguments.distance, arguments.most_frames = paths.distance, paths.most_frames
    arguments.reach, arguments.needs_both_ends = paths.reach, paths.needs_both_ends
    tiles = layout.for_holes(backend.limits, work_dtype.itemsize, launch.image, "values")
    launch.run(tiles, WORK_PER_PIXEL)
