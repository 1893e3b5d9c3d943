"""Launches the diffusion kernels."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....core.image import Array, DType, Source, Target
from ....core.masks import SeparableMask
from ...linear.primitives import correlate_separable
from .. import primitives
from ..primitives import DiffusionTensor, Relaxation, Scheme, Structure, TensorField
from . import layout as diffusion_layout
from .layout import Layout

_WORK_PER_PIXEL = 100  # in multiplications, roughly
_ONE_TAP = np.ones(1)


class _DiffusionLaunch(Launch):
    """A launch over the last `ndim` axes."""

    def __init__(
        self,
        backend: CompiledBackend,
        kernel: str,
        work_dtype: DType,
        shape: tuple[int, ...],
        ndim: int = 2,
    ) -> None:
        super().__init__(backend, kernel, work_dtype, shape, range(len(shape))[-ndim:])
        self.backend, self.work_dtype = backend, work_dtype

    def laid_out(self, lay_out: Callable[..., Layout | None], *details: object) -> Layout | None:
        return lay_out(self.backend.limits, self.work_dtype.itemsize, self.image, *details)

    def run_in(self, layout: Layout | None) -> None:
        assert layout is not None
        for path, slots in layout.slots.items():
            *owners, member = path.split(".")
            setattr(reduce(getattr, owners, self.arguments), member, slots)
        self.run_tiles(layout.tile, layout.scratch_bytes, self.workers(_WORK_PER_PIXEL))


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
    launch = _DiffusionLaunch(backend, "perona_malik", source.work_dtype, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    launch.write(launch.arguments.target, target)
    launch.arguments.contrast, launch.arguments.step = contrast, step
    launch.run_in(launch.laid_out(diffusion_layout.perona_malik))


@primitives.structure_strength.compiled
def _structure_strength(backend: CompiledBackend, structure: Structure, target: Target) -> None:
    tensor = DiffusionTensor(structure, "coherence", 1, 0)
    if structure.ndim == 3:
        _flux(backend, structure.image, [target], tensor, margin=0)
        return
    launch, layout = _steered_launch(backend, "diffusion_fields", tensor, structure.image, None)
    launch.read_resized(launch.arguments.image, structure.image)
    launch.write(launch.arguments.targets[0], target)
    launch.run_in(layout)


@primitives.structure_entries.compiled
def _structure_entries(backend: CompiledBackend, structure: Structure) -> TensorField:
    return TensorField(*_structure_fields(backend, structure, margin=0))


@primitives.fill_rims.compiled
def _fill_rims(backend: CompiledBackend, source: Source, target: Target) -> None:
    launch = _DiffusionLaunch(backend, "inpaint_rim", source.work_dtype, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    launch.write(launch.arguments.target, target)
    launch.run_in(launch.laid_out(diffusion_layout.rim))


@primitives.relax_missing.compiled
def _relax_missing(
    backend: CompiledBackend,
    current: Source,
    previous: Source,
    target: Target,
    how: Relaxation,
    momentum: float,
) -> None:
    launch = _DiffusionLaunch(backend, "inpaint_relax", current.work_dtype, current.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.original, how.original)
    launch.read(arguments.current, current)
    launch.read(arguments.previous, previous)
    if isinstance(how.guidance, TensorField):
        launch.read_all(arguments.fields, how.guidance)
    else:
        launch.read(arguments.fields[1], how.guidance)
    launch.write(arguments.target, target)
    arguments.step, arguments.momentum = how.step, momentum
    arguments.stiffness, arguments.floor = how.stiffness, how.floor
    launch.run_in(launch.laid_out(diffusion_layout.relax))


def _steered_launch(
    backend: CompiledBackend,
    kernel: str,
    tensor: DiffusionTensor | TensorField,
    source: Source,
    scheme: str | None,
) -> tuple[_DiffusionLaunch, Layout | None]:
    """A launch with its DiffusionTensor filled in, and with one tile for all coupled bands."""
    if isinstance(tensor, TensorField):
        launch = _DiffusionLaunch(backend, kernel, source.work_dtype, source.pixels.shape)
        arguments = launch.arguments.tensor
        arguments.diffusivity, arguments.bands = sources.enum("Diffusivity")["given"], 1
        launch.read_all(arguments.fields, tensor)
        return launch, launch.laid_out(diffusion_layout.steered, None, scheme, 1)

    structure, bands = tensor.structure, tensor.structure.bands
    launch = _DiffusionLaunch(
        backend, kernel, source.work_dtype, structure.shape, 2 + structure.couples_bands
    )
    arguments = launch.arguments.tensor
    arguments.diffusivity, arguments.bands = sources.enum("Diffusivity")[tensor.diffusivity], bands
    arguments.contrast, arguments.floor = tensor.contrast, tensor.floor
    if fused := launch.laid_out(diffusion_layout.steered, structure.radius, scheme, bands):
        launch.read_resized(arguments.guide, structure.image)
        arguments.radius = structure.radius
        launch.set_weights(arguments.window, np.append(structure.window, structure.window / bands))
        return launch, fused
    launch.read_all(arguments.fields, _structure_fields(backend, structure, margin=0))
    return launch, launch.laid_out(diffusion_layout.steered, None, scheme, bands)


def _diffuse_plane(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    tensor: DiffusionTensor | TensorField,
    scheme: Scheme,
) -> None:
    launch, layout = _steered_launch(backend, "diffusion_plane", tensor, source, scheme.name)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source)
    launch.write(arguments.target, target)
    arguments.scheme = sources.enum("DiffusionScheme")[scheme.name]
    arguments.step, arguments.damping = scheme.step, scheme.damping
    launch.run_in(layout)


def _diffuse_aos(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    tensor: DiffusionTensor | TensorField,
    scheme: Scheme,
) -> None:
    def new(shape: tuple[int, ...]) -> Source:
        return Source(backend.empty(shape, source.work_dtype), source.work_dtype, source.border)

    shape = source.pixels.shape
    tensor_shape = tensor.structure.shape if isinstance(tensor, DiffusionTensor) else shape
    launch, layout = _steered_launch(backend, "diffusion_fields", tensor, source, None)
    entries = TensorField(new(tensor_shape), new(tensor_shape), new(tensor_shape))
    launch.write_all(launch.arguments.targets, [Target(entry.pixels) for entry in entries])
    launch.run_in(layout)

    explicit, along_x = new(shape), new(shape)
    _diffuse_plane(backend, source, Target(explicit.pixels), entries, scheme)
    _solve_lines(backend, [explicit, entries.xx], Target(along_x.pixels), scheme.step, False)
    _solve_lines(backend, [explicit, entries.yy, along_x], target, scheme.step, True)


def _solve_lines(
    backend: CompiledBackend, images: list[Source], target: Target, step: float, runs_down: bool
) -> None:
    launch = _DiffusionLaunch(backend, "diffusion_lines", images[0].work_dtype, target.pixels.shape)
    arguments = launch.arguments
    launch.read_all(arguments.sources, images)
    launch.write(arguments.target, target)
    # The inverse falls off most slowly at a diffusivity of 1: by this exponent for each pixel.
    decay = math.acosh(1 + 1 / (4 * step))
    reach = math.ceil(-math.log(np.finfo(launch.work_dtype).eps) / decay)
    arguments.runs_down, arguments.reach, arguments.step = runs_down, reach, step
    launch.run_in(launch.laid_out(diffusion_layout.lines, reach, runs_down))


def _diffuse_volume(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    tensor: DiffusionTensor,
    scheme: Scheme,
) -> None:
    shape = source.pixels.shape
    flux = [backend.empty(_padded(shape, 3, 1), source.work_dtype) for _ in range(3)]
    _flux(backend, source, list(map(Target, flux)), tensor, margin=1)
    launch = _DiffusionLaunch(backend, "diffusion_volume", source.work_dtype, shape, 3)
    arguments = launch.arguments
    for field, component in zip(arguments.flux, flux, strict=True):
        launch.read_resized(field, Source(component, source.work_dtype))
    launch.read(arguments.source, source)
    launch.write(arguments.target, target)
    arguments.step, arguments.damping = scheme.step, scheme.damping
    launch.run_in(launch.laid_out(diffusion_layout.volume))


def _flux(
    backend: CompiledBackend,
    source: Source,
    targets: list[Target],
    tensor: DiffusionTensor,
    margin: int,
) -> None:
    launch = _DiffusionLaunch(
        backend, "diffusion_flux", source.work_dtype, targets[0].pixels.shape, 3
    )
    arguments = launch.arguments
    launch.read_all(arguments.structure, _structure_fields(backend, tensor.structure, margin))
    launch.read_resized(arguments.source, source)
    launch.write_all(arguments.targets, targets)
    arguments.margin, arguments.contrast, arguments.floor = margin, tensor.contrast, tensor.floor
    launch.run_in(launch.laid_out(diffusion_layout.flux))


def _structure_fields(backend: CompiledBackend, structure: Structure, margin: int) -> list[Source]:
    """The tensor's entries, with so many pixels more all round."""
    image, ndim, radius = structure.image, structure.ndim, structure.radius
    fields = _products(backend, structure, margin + radius)
    inside, whole = slice(radius, -radius or None), slice(None)
    # In two calls of one pass each: a call of two passes would set memory aside for holes.
    for taps, kept in (
        ([structure.window / structure.bands, *[_ONE_TAP] * (ndim - 1)], [inside]),
        ([structure.window] * (ndim - 1), [whole, *[inside] * (ndim - 1)]),
    ):
        smoothed = backend.empty(fields.shape, image.work_dtype)
        mask = SeparableMask(taps)
        correlate_separable(backend, Source(fields, image.work_dtype), Target(smoothed), mask)
        fields = smoothed[..., *kept, *[whole] * (ndim - len(kept))]
    return [Source(fields[i], image.work_dtype, image.border) for i in range(fields.shape[0])]


def _products(backend: CompiledBackend, structure: Structure, margin: int) -> Array:
    image, is_volume = structure.image, structure.ndim == 3
    shape = _padded(structure.shape, structure.ndim, margin)
    products = backend.empty((6 if is_volume else 3, *shape), image.work_dtype)
    ndim = structure.ndim + structure.couples_bands
    launch = _DiffusionLaunch(backend, "diffusion_products", image.work_dtype, shape, ndim)
    arguments = launch.arguments
    launch.read_resized(arguments.source, image)
    launch.write_all(arguments.targets, [Target(products[i]) for i in range(products.shape[0])])
    arguments.is_volume, arguments.bands, arguments.margin = is_volume, structure.bands, margin
    launch.run_in(launch.laid_out(diffusion_layout.products, is_volume))
    return products


def _padded(shape: tuple[int, ...], ndim: int, margin: int) -> tuple[int, ...]:
    return (*shape[:-ndim], *(size + 2 * margin for size in shape[-ndim:]))
