"""Launches the kernels that measure a structure tensor, and derive a diffusion tensor from it."""

from collections.abc import Sequence

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import TileLayout, padded_taps
from ....core.image import Array, Source, Target
from ....core.masks import SeparableMask, Weights
from ...linear.primitives import correlate_separable
from .. import primitives
from ..primitives import DiffusionTensor, Scheme, Structure, TensorField
from . import layout
from .layout import WORK_PER_PIXEL

_ONE_TAP = np.ones(1)


@primitives.measure_strength.compiled
def _measure_strength(backend: CompiledBackend, structure: Structure, target: Target) -> None:
    tensor = DiffusionTensor(structure, "coherence", 1, 0)
    if structure.ndim == 3:
        launch_flux(backend, structure.image, [target], tensor, margin=0)
        return
    launch, tiles = prepare_tensor_launch(
        backend, "diffusion_fields", tensor, structure.image, None
    )
    launch.read_resized(launch.arguments.image, structure.image)
    launch.write(launch.arguments.targets[0], target)
    launch.run(tiles, WORK_PER_PIXEL)


def prepare_tensor_launch(
    backend: CompiledBackend,
    kernel: str,
    tensor: DiffusionTensor | TensorField,
    source: Source,
    scheme: Scheme | None,
) -> tuple[Launch, TileLayout]:
    """Return a launch of a 2-D kernel whose argument `tensor` is filled in, and its layout.

    The kernel measures a structure tensor itself where that pays. Otherwise it reads one that is
    computed here. A single tile serves all coupled bands.
    """
    limits, work_dtype, itemsize = backend.limits, source.work_dtype, source.work_dtype.itemsize
    fields: Sequence[Source]
    if isinstance(tensor, TensorField):
        launch = Launch(backend, kernel, work_dtype, source.pixels.shape)
        arguments, bands, fields = launch.arguments.tensor, 1, tensor
        arguments.diffusivity, arguments.bands = sources.enum("Diffusivity")["given"], bands
    else:
        structure = tensor.structure
        launch = Launch(backend, kernel, work_dtype, structure.shape, 2 + structure.couples_bands)
        arguments, bands = launch.arguments.tensor, structure.bands
        arguments.diffusivity = sources.enum("Diffusivity")[tensor.diffusivity]
        arguments.contrast, arguments.floor, arguments.bands = tensor.contrast, tensor.floor, bands
        for window in windows_to_try(launch, structure):
            radius = len(window) // 2
            if fused := layout.for_tensor(limits, itemsize, launch.image, radius, scheme, bands):
                launch.read_resized(arguments.guide, structure.image)
                launch.set_weights(arguments.window, np.append(window, window / bands))
                arguments.radius = radius
                return launch, fused
        fields = compute_structure(backend, structure, margin=0)
    launch.read_all(arguments.fields, fields)
    tiles = layout.for_tensor(limits, itemsize, launch.image, None, scheme, bands)
    assert tiles is not None
    return launch, tiles


def windows_to_try(launch: Launch, structure: Structure) -> list[Weights]:
    """Return the forms of a structure's window that a fused kernel can take, best first.

    With a padded one, most new values of rho compile nothing. But it needs more scratch.
    """
    window = structure.window
    return [padded_taps(window), window] if launch.is_specialised else [window]


def launch_flux(
    backend: CompiledBackend,
    source: Source,
    targets: list[Target],
    tensor: DiffusionTensor,
    margin: int,
) -> None:
    """Write the flux D grad u of a volume along (z, y, x), or its strength if given one target.

    The targets are larger than the source by `margin` pixels on every side.
    """
    launch = Launch(backend, "diffusion_flux", source.work_dtype, targets[0].pixels.shape, 3)
    arguments = launch.arguments
    launch.read_all(arguments.structure, compute_structure(backend, tensor.structure, margin))
    launch.read_resized(arguments.source, source)
    launch.write_all(arguments.targets, targets)
    arguments.margin, arguments.contrast, arguments.floor = margin, tensor.contrast, tensor.floor
    tiles = layout.for_flux(backend.limits, source.work_dtype.itemsize, launch.image)
    launch.run(tiles, WORK_PER_PIXEL)


def compute_structure(backend: CompiledBackend, structure: Structure, margin: int) -> list[Source]:
    """Return the entries of a structure tensor, with `margin` more pixels on every side."""
    image, ndim, radius = structure.image, structure.ndim, structure.radius
    fields = _compute_products(backend, structure, margin + radius)
    inside, everything = slice(radius, -radius or None), slice(None)
    # Two calls take one pass each. A call of two passes would set memory aside for missing pixels.
    for taps, kept in (
        ([structure.window / structure.bands, *[_ONE_TAP] * (ndim - 1)], [inside]),
        ([structure.window] * (ndim - 1), [everything, *[inside] * (ndim - 1)]),
    ):
        smoothed = backend.empty(fields.shape, image.work_dtype)
        mask = SeparableMask(taps)
        correlate_separable(backend, Source(fields, image.work_dtype), Target(smoothed), mask)
        fields = smoothed[..., *kept, *[everything] * (ndim - len(kept))]
    return [Source(fields[i], image.work_dtype, image.border) for i in range(fields.shape[0])]


def _compute_products(backend: CompiledBackend, structure: Structure, margin: int) -> Array:
    """Return the products of the gradient's components, stacked along a new first axis."""
    image, is_volume = structure.image, structure.ndim == 3
    shape = add_margin(structure.shape, structure.ndim, margin)
    products = backend.empty((6 if is_volume else 3, *shape), image.work_dtype)
    ndim = structure.ndim + structure.couples_bands
    launch = Launch(backend, "diffusion_products", image.work_dtype, shape, ndim)
    arguments = launch.arguments
    launch.read_resized(arguments.source, image)
    launch.write_all(arguments.targets, [Target(products[i]) for i in range(products.shape[0])])
    arguments.is_volume, arguments.bands, arguments.margin = is_volume, structure.bands, margin
    tiles = layout.for_products(backend.limits, image.work_dtype.itemsize, launch.image, is_volume)
    launch.run(tiles, WORK_PER_PIXEL)
    return products


def add_margin(shape: tuple[int, ...], ndim: int, margin: int) -> tuple[int, ...]:
    return (*shape[:-ndim], *(size + 2 * margin for size in shape[-ndim:]))
