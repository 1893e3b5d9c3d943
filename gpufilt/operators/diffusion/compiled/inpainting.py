"""Launches the kernels of inpainting."""

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....core.image import Source, Target
from .. import primitives
from ..primitives import Relaxation, TensorField
from . import layout
from .layout import WORK_PER_PIXEL


@primitives.fill_rims.compiled
def _fill_rims(backend: CompiledBackend, source: Source, target: Target) -> None:
    launch = Launch(backend, "inpaint_rim", source.work_dtype, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    launch.write(launch.arguments.target, target)
    tiles = layout.for_rim(backend.limits, source.work_dtype.itemsize, launch.image)
    launch.run(tiles, WORK_PER_PIXEL)


@primitives.relax_missing.compiled
def _relax_missing(
    backend: CompiledBackend,
    current: Source,
    previous: Source,
    target: Target,
    relaxation: Relaxation,
    momentum: float,
) -> None:
    launch = Launch(backend, "inpaint_relax", current.work_dtype, current.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.original, relaxation.original)
    launch.read(arguments.current, current)
    launch.read(arguments.previous, previous)
    if isinstance(relaxation.guidance, TensorField):
        launch.read_all(arguments.fields, relaxation.guidance)
    else:
        launch.read(arguments.fields[1], relaxation.guidance)
    launch.write(arguments.target, target)
    arguments.step, arguments.momentum = relaxation.step, momentum
    arguments.stiffness, arguments.floor = relaxation.stiffness, relaxation.floor
    tiles = layout.for_relaxation(backend.limits, current.work_dtype.itemsize, launch.image)
    launch.run(tiles, WORK_PER_PIXEL)
