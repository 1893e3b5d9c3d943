"""Launches the kernels that take one step of diffusion."""

import math

import numpy as np

from ....backends.base import temporary_image
from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....core.image import Source, Target
from ....core.memory import round_up
from .. import primitives
from ..primitives import DiffusionTensor, Scheme, TensorField
from . import layout
from .layout import WORK_PER_PIXEL
from .structure import add_margin, launch_flux, prepare_tensor_launch

_REACH_STEP = 4
"""The AOS solver's reach is rounded up to this, so that most new steps compile nothing."""


@primitives.diffuse.compiled
def _diffuse(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    tensor: DiffusionTensor | TensorField,
    scheme: Scheme,
) -> None:
    if isinstance(tensor, DiffusionTensor) and tensor.structure.ndim == 3:
        _diffuse_volume(backend, source, target, tensor, scheme)
    elif scheme.name == "aos":
        _diffuse_aos(backend, source, target, tensor, scheme)
    else:
        _diffuse_plane(backend, source, target, tensor, scheme)


@primitives.diffuse_perona_malik.compiled
def _diffuse_perona_malik(
    backend: CompiledBackend, source: Source, target: Target, contrast: float, step: float
) -> None:
    launch = Launch(backend, "perona_malik", source.work_dtype, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    launch.write(launch.arguments.target, target)
    launch.arguments.contrast, launch.arguments.step = contrast, step
    tiles = layout.for_perona_malik(backend.limits, source.work_dtype.itemsize, launch.image)
    launch.run(tiles, WORK_PER_PIXEL)


def _diffuse_plane(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    tensor: DiffusionTensor | TensorField,
    scheme: Scheme,
) -> None:
    launch, tiles = prepare_tensor_launch(backend, "diffusion_plane", tensor, source, scheme)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source)
    launch.write(arguments.target, target)
    arguments.scheme = sources.enum("DiffusionScheme")[scheme.name]
    arguments.step, arguments.damping = scheme.step, scheme.damping
    arguments.is_damped = scheme.damping > 0
    launch.run(tiles, WORK_PER_PIXEL)


def _diffuse_aos(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    tensor: DiffusionTensor | TensorField,
    scheme: Scheme,
) -> None:
    """Take a step by additive operator splitting: the mixed terms, then a solve along each axis."""
    shape = tensor.structure.shape if isinstance(tensor, DiffusionTensor) else source.pixels.shape
    launch, tiles = prepare_tensor_launch(backend, "diffusion_fields", tensor, source, None)
    entries = [temporary_image(backend, source, shape) for _ in TensorField._fields]
    launch.write_all(launch.arguments.targets, [into for into, _ in entries])
    launch.run(tiles, WORK_PER_PIXEL)
    field = TensorField(*(entry for _, entry in entries))

    into_explicit, explicit = temporary_image(backend, source)
    into_along_x, along_x = temporary_image(backend, source)
    _diffuse_plane(backend, source, into_explicit, field, scheme)
    _solve_lines(backend, [explicit, field.xx], into_along_x, scheme.step, runs_down=False)
    _solve_lines(backend, [explicit, field.yy, along_x], target, scheme.step, runs_down=True)


def _solve_lines(
    backend: CompiledBackend, images: list[Source], target: Target, step: float, runs_down: bool
) -> None:
    """Solve (I - 2 step A) u = images[0] along every row, or down every column.

    images[1] is the diffusivity in A. If there is a third image, the result is averaged with it.
    """
    work_dtype = images[0].work_dtype
    launch = Launch(backend, "diffusion_lines", work_dtype, target.pixels.shape)
    arguments = launch.arguments
    launch.read_all(arguments.sources, images)
    launch.write(arguments.target, target)
    # The inverse falls off most slowly at a diffusivity of 1: by this exponent for each pixel.
    decay = math.acosh(1 + 1 / (4 * step))
    reach = math.ceil(-math.log(np.finfo(work_dtype).eps) / decay)
    if launch.is_specialised:
        reach = round_up(reach, _REACH_STEP)
    arguments.runs_down, arguments.reach, arguments.step = runs_down, reach, step
    tiles = layout.for_lines(backend.limits, work_dtype.itemsize, launch.image, reach, runs_down)
    launch.run(tiles, WORK_PER_PIXEL)


def _diffuse_volume(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    tensor: DiffusionTensor,
    scheme: Scheme,
) -> None:
    shape = source.pixels.shape
    flux = [backend.empty(add_margin(shape, 3, 1), source.work_dtype) for _ in range(3)]
    launch_flux(backend, source, list(map(Target, flux)), tensor, margin=1)
    launch = Launch(backend, "diffusion_volume", source.work_dtype, shape, 3)
    arguments = launch.arguments
    for field, component in zip(arguments.flux, flux, strict=True):
        launch.read_resized(field, Source(component, source.work_dtype))
    launch.read(arguments.source, source)
    launch.write(arguments.target, target)
    arguments.step, arguments.damping = scheme.step, scheme.damping
    arguments.is_damped = scheme.damping > 0
    tiles = layout.for_volume(backend.limits, source.work_dtype.itemsize, launch.image)
    launch.run(tiles, WORK_PER_PIXEL)
