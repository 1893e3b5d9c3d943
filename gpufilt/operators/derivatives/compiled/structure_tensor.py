"""Launches the kernels of the structure tensor.

A 2-D tensor takes one launch. A 3-D tensor, or one whose masks are too long for a tile, is split:
its products become images, and each of those takes the window as any separable mask.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ....backends.base import temporary_image
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.flags import may_be_raised
from ....backends.compiled.launch import Launch
from ....backends.compiled.neighbourhood import pad
from ....backends.compiled.tiles import TileLayout
from ....core.image import Border, Source, Target
from ....core.masks import SeparableMask
from ...linear.plane_fit import PlaneFit
from ...linear.primitives import correlate_separable
from .. import primitives
from ..primitives import Bank, Combination, TensorMasks, bank_fit, bank_halo, correlate_to_temporary
from . import layouts
from .extension import PERIODIC, Extension
from .filter_bank import BASE_WORK, WORK_PER_IMAGE, choose_bank_layout
from .packing import is_like_derivative, pack_masks, with_rounded_radii

_MIRRORS = ("reflect", "mirror")
_MASK = np.dtype(np.uint8)
_NO_WINDOW = SeparableMask([np.ones(1)] * 2)


@primitives.structure_tensor.compiled
def _structure_tensor(
    backend: CompiledBackend,
    source: Source,
    targets: Sequence[Target],
    masks: TensorMasks,
    *,
    pools_bands: bool = False,
    as_orientation: bool = False,
) -> None:
    band_axis = source.pixels.ndim - len(masks.gradient) - 1 if pools_bands else None
    if layout := _lay_out(backend, source, masks, band_axis):
        fit = bank_fit(masks.gradient)
        _run_whole(backend, source, targets, masks, fit, layout, band_axis, as_orientation)
    else:
        _run_split(backend, source, targets, masks, band_axis, as_orientation)


def _lay_out(
    backend: CompiledBackend, source: Source, masks: TensorMasks, band_axis: int | None
) -> TileLayout | None:
    """Return the layout that computes a tensor in one launch, or None if there is none."""
    if len(masks.gradient) != 2:
        return None
    shape, _, bands = _pool_shape(source.pixels.shape, band_axis)
    halos = (
        bank_halo(with_rounded_radii(backend.limits, shape, bank))
        for bank in (masks.gradient, (masks.window,))
    )
    itemsize = source.work_dtype.itemsize
    return layouts.structure_tensor(backend.limits, itemsize, shape[-2:], *halos, bands > 1)


def _run_whole(
    backend: CompiledBackend,
    source: Source,
    targets: Sequence[Target],
    masks: TensorMasks,
    fit: PlaneFit,
    layout: TileLayout,
    band_axis: int | None,
    as_orientation: bool = False,
) -> None:
    shape, axes, bands = _pool_shape(source.pixels.shape, band_axis)
    gradient, window = (
        with_rounded_radii(backend.limits, shape, bank)
        for bank in (masks.gradient, (masks.window,))
    )
    launch = Launch(backend, "structure_tensor", source.work_dtype, shape, axes)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source)
    launch.write_all(arguments.targets, targets)
    arguments.bands, arguments.pools, arguments.as_orientation = bands, bands > 1, as_orientation
    taps = pack_masks(launch, source, fit, gradient, *window)
    launch.run(layout, BASE_WORK + (1 + bands) * taps)


def _run_split(
    backend: CompiledBackend,
    source: Source,
    targets: Sequence[Target],
    masks: TensorMasks,
    band_axis: int | None,
    as_orientation: bool,
) -> None:
    """Compute the products of the gradient's components as images, and then average each.

    The border rule holds for the image, and not for those products. So they are taken in a margin
    too, as far as `_margins` says that they need one.
    """
    margins, beyond = _margins(masks, source.border)
    products = _products(backend, source, masks, margins, band_axis)
    pairs = itertools.combinations_with_replacement(range(len(margins)), 2)
    tensor = []
    for (i, j), target in zip(pairs, targets, strict=True):
        product = next(products)._replace(border=beyond)
        core: Any = (..., *(slice(margin, -margin or None) for margin in margins))
        if i != j and beyond.mode in _MIRRORS:
            product, core = _unfold(backend, product, masks.window, odd_axes=(i, j))
        if not as_orientation and product.pixels.shape == target.pixels.shape:
            correlate_separable(backend, product, target, masks.window)
            continue
        tensor.append(correlate_to_temporary(backend, product, masks.window).part(core))
        if not as_orientation:
            primitives.combine(backend, [tensor.pop()], [target], Combination("sums"))
    if as_orientation:
        primitives.combine(backend, tensor, targets, Combination("orientation"))


def _margins(masks: TensorMasks, border: Border) -> tuple[tuple[int, ...], Border]:
    """Return margins for the gradient, and a border rule that serves the window beyond them."""
    if border.mode == "wrap" or (border.mode in _MIRRORS and _is_mirrored(masks.gradient)):
        return (0,) * len(masks.halo), border
    if border.mode in _MIRRORS:
        return masks.halo, Border("nearest")
    reaches = zip(bank_halo(masks.gradient), bank_halo([masks.window]), strict=True)
    return tuple(min(near + 1, radius) for near, radius in reaches), Border("nearest")


@lru_cache(maxsize=64)
def _is_mirrored(gradient: Bank) -> bool:
    """Return whether each mask is odd about its centre along its own axis, and even elsewhere."""
    return all(
        len(taps) % 2 and is_like_derivative(taps, int(axis == own))
        for own, mask in enumerate(gradient)
        for axis, taps in enumerate(mask.taps)
    )


def _products(
    backend: CompiledBackend,
    source: Source,
    masks: TensorMasks,
    margins: tuple[int, ...],
    band_axis: int | None,
) -> Iterator[Source]:
    """Yield the products of the gradient's components with these margins, row by row."""
    padding = (0,) * (source.pixels.ndim - len(margins)) + margins
    shape = tuple(n + 2 * margin for n, margin in zip(source.pixels.shape, padding, strict=True))
    fit, each = masks.fit_in_margins(source.border, margins), Combination("each")

    # Near missing pixels, only a bank in one launch gives a flat field a gradient of exactly 0.
    is_exact = not source.may_have_missing or choose_bank_layout(
        backend, source, masks.gradient, each
    )
    image, flag = source, None if is_exact else backend.zeros((), _MASK)
    if any(margins) or not is_exact:
        extended, image = temporary_image(backend, source, shape)
        pad(backend, source, Target(extended.pixels, nodata_mask=flag), margins)

    bare = masks._replace(window=_NO_WINDOW)
    if layout := _lay_out(backend, image, bare, band_axis):
        pooled_shape, _, _ = _pool_shape(shape, band_axis)
        images = [temporary_image(backend, image, pooled_shape) for _ in range(3)]
        _run_whole(backend, image, [into for into, _ in images], bare, fit, layout, band_axis)
        while images:
            yield images.pop(0)[1]
        return

    components, gradient = zip(*(temporary_image(backend, image) for _ in margins), strict=True)
    primitives.filter_bank(backend, image, components, masks.gradient, each, fit)
    noise_inputs, noise = [], 0.0
    if flag is not None and may_be_raised(backend, flag):
        missing = backend.zeros(shape, _MASK)
        pad(backend, source, Target(image.pixels, nodata_mask=missing), margins)
        outside = Border(source.border.mode, float(source.border.is_missing))
        holes = Source(missing, source.work_dtype, outside)
        nearby = correlate_to_temporary(backend, holes, masks.footprint)
        noise_inputs, noise = [image, nearby], masks.noise(source.work_dtype)
    for pair in itertools.combinations_with_replacement(gradient, 2):
        yield _mean_product(backend, (*pair, *noise_inputs), band_axis, noise)


def _unfold(
    backend: CompiledBackend, product: Source, window: SeparableMask, odd_axes: tuple[int, int]
) -> tuple[Source, tuple[slice, ...]]:
    """Extend a mixed product for the window, with its signs. Return it, and where the image is."""
    ndim = len(window.shape)
    extension = Extension.of(product.pixels.shape, product.border.mode, bank_halo([window]))
    target, unfolded = temporary_image(backend, product._replace(border=PERIODIC), extension.shape)
    launch = Launch(backend, "unfold", product.work_dtype, extension.shape, ndim)
    launch.read_resized(launch.arguments.source, product)
    launch.write(launch.arguments.target, target)
    launch.arguments.corner = (0, *extension.corner)[-3:]
    launch.arguments.is_odd = tuple(axis in odd_axes for axis in range(ndim - 3, ndim))
    launch.run_with_planes("values", "signs")
    return unfolded, extension.core


def _mean_product(
    backend: CompiledBackend, inputs: Sequence[Source], band_axis: int | None, noise: float
) -> Source:
    """Return the product of the first two inputs, averaged over any bands that are pooled.

    If `noise` is not 0, two more inputs follow: the image, and the count of missing pixels near
    each pixel. `TensorMasks.noise` says what they are for.
    """
    work_dtype = inputs[0].work_dtype
    shape, axes, bands = _pool_shape(inputs[0].pixels.shape, band_axis)
    target, product = temporary_image(backend, inputs[0], shape)
    launch = Launch(backend, "mean_product", work_dtype, shape, axes)
    for field, source in zip(launch.arguments.inputs, inputs, strict=False):
        launch.read_resized(field, source)
    launch.write(launch.arguments.target, target)
    launch.arguments.bands, launch.arguments.noise = bands, noise
    layout = layouts.mean_product(backend.limits, work_dtype.itemsize, launch.image)
    launch.run(layout, BASE_WORK + WORK_PER_IMAGE * bands)
    return product


def _pool_shape(
    shape: tuple[int, ...], band_axis: int | None
) -> tuple[tuple[int, ...], tuple[int, ...], int]:
    """Return the shape of the results, the kernel's axes and the number of bands to pool.

    A kernel sees the bands that it pools along z.
    """
    plane = (len(shape) - 2, len(shape) - 1)
    if band_axis is None:
        return shape, plane, 1
    return (*shape[:band_axis], 1, *shape[band_axis + 1 :]), (band_axis, *plane), shape[band_axis]
