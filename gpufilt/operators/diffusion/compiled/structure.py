"""Launches the kernels that measure a structure tensor, and derive a diffusion tensor from it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....backends.base import temporary_image
from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import TileLayout, padded_taps
from ....core.image import Array, Border, Source, Target
from ....core.masks import SeparableMask, Weights
from ...derivatives.compiled.extension import PERIODIC, Extension
from ...linear.primitives import correlate_separable
from .. import primitives
from ..primitives import DiffusionTensor, Scheme, Structure, TensorField
from . import layout
from .layout import WORK_PER_PIXEL

_ONE_TAP = np.ones(1)
_WIDE_MARGIN = 1 / 16  # of an image's side; from here on, further launches are worth sparing it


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
    stacks = _stacks_of_products(backend, structure, margin)
    for mask, cropped in _passes_of_window(backend, structure):
        stacks = [stack.averaged(backend, mask, cropped) for stack in stacks]
    entries = {
        entry: stack.products.part(i)._replace(border=structure.image.border)
        for stack in stacks
        for i, entry in enumerate(stack.entries)
    }
    return [entries[entry] for entry in sorted(entries)]


class _Stack(NamedTuple):
    """The extended products for some entries of a structure tensor, along a new first axis."""

    products: Source
    entries: range
    core: tuple[slice, ...]
    """The part that counts, along each filtered axis."""

    def averaged(self, backend: CompiledBackend, mask: SeparableMask, cropped: range) -> "_Stack":
        """Apply a pass of the window, and keep the core along the axes that it is done with."""
        target, smoothed = temporary_image(backend, self.products)
        correlate_separable(backend, self.products, target, mask)
        kept = (part if axis in cropped else slice(None) for axis, part in enumerate(self.core))
        return self._replace(products=smoothed.part((..., *kept)))


def _stacks_of_products(
    backend: CompiledBackend, structure: Structure, margin: int
) -> list[_Stack]:
    image, ndim = structure.image, structure.ndim
    mode, beyond = image.border.mode, PERIODIC
    if image.border.is_missing:  # the products are 0 outside, and need no extension
        mode, beyond = "wrap", Border("constant")
    extension = Extension.of(structure.shape, mode, (structure.radius,) * ndim, margin)
    products = Source(_compute_products(backend, structure, extension), image.work_dtype, beyond)
    core, size = extension.core[-ndim:], min(structure.shape[-ndim:])
    if mode != "reflect" or margin or ndim == 3 or structure.radius < _WIDE_MARGIN * size:
        return [_Stack(products, range(products.pixels.shape[0]), core)]
    # Only the mixed product needs the extension, since the squares keep their sign in a mirror.
    squares = products.part((slice(0, 3, 2), ..., *core))._replace(border=image.border)
    return [
        _Stack(squares, range(0, 3, 2), (slice(None),) * ndim),
        _Stack(products.part(slice(1, 2)), range(1, 2), core),
    ]


def _passes_of_window(
    backend: CompiledBackend, structure: Structure
) -> list[tuple[SeparableMask, range]]:
    """Return masks that make up the window, each with the axes along which it averages.

    Each is to take one launch, or else a GPU would be waited for, to learn of missing pixels.
    """
    first, others = structure.window / structure.bands, [structure.window] * (structure.ndim - 1)
    if structure.ndim == 2 and not backend.limits.is_gpu:
        return [(SeparableMask([first, *others]), range(2))]
    return [
        (SeparableMask([first, *[_ONE_TAP] * len(others)]), range(1)),
        (SeparableMask(others), range(1, structure.ndim)),
    ]


def _compute_products(
    backend: CompiledBackend, structure: Structure, extension: Extension
) -> Array:
    """Return the products of the gradient's components, stacked along a new first axis."""
    image, is_volume, shape = structure.image, structure.ndim == 3, extension.shape
    products = backend.empty((6 if is_volume else 3, *shape), image.work_dtype)
    ndim = structure.ndim + structure.couples_bands
    launch = Launch(backend, "diffusion_products", image.work_dtype, shape, ndim)
    arguments = launch.arguments
    launch.read_resized(arguments.source, image)
    launch.write_all(arguments.targets, [Target(products[i]) for i in range(products.shape[0])])
    arguments.is_volume, arguments.bands = is_volume, structure.bands
    arguments.corner = (0, *extension.corner)[-3:]
    tiles = layout.for_products(backend.limits, image.work_dtype.itemsize, launch.image, is_volume)
    launch.run(tiles, WORK_PER_PIXEL)
    return products


def add_margin(shape: tuple[int, ...], ndim: int, margin: int) -> tuple[int, ...]:
    return (*shape[:-ndim], *(size + 2 * margin for size in shape[-ndim:]))
