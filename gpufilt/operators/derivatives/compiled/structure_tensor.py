"""Launches the kernels of the structure tensor.

A 2-D tensor takes one launch. A 3-D tensor, or one whose masks are too long for a tile, is split
into launches for the gradient, for each product and for its window.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ....backends.base import temporary_image
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.neighbourhood import pad
from ....core.image import Border, Source, Target
from .. import primitives
from ..primitives import Combination, TensorMasks, bank_fit, bank_halo, correlate_to_temporary
from . import layouts
from .filter_bank import BASE_WORK, WORK_PER_IMAGE, choose_bank_layout
from .packing import pack_masks, with_rounded_radii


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
    ndim, shape = len(masks.gradient), source.pixels.shape
    band_axis = len(shape) - ndim - 1 if pools_bands else None
    pooled_shape, axes, bands = _pool_shape(shape, band_axis)
    gradient, window = (
        with_rounded_radii(backend.limits, pooled_shape, bank)
        for bank in (masks.gradient, (masks.window,))
    )
    halos = bank_halo(gradient), bank_halo(window)
    layout = None
    if ndim == 2:
        layout = layouts.structure_tensor(
            backend.limits, source.work_dtype.itemsize, shape[-2:], *halos, bands > 1
        )
    if layout is None:
        _run_split(backend, source, targets, masks, band_axis, as_orientation)
        return
    launch = Launch(backend, "structure_tensor", source.work_dtype, pooled_shape, axes)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source)
    launch.write_all(arguments.targets, targets)
    arguments.bands, arguments.pools, arguments.as_orientation = bands, bands > 1, as_orientation
    taps = pack_masks(launch, source, bank_fit(masks.gradient), gradient, *window)
    launch.run(layout, BASE_WORK + (1 + bands) * taps)


def _run_split(
    backend: CompiledBackend,
    source: Source,
    targets: Sequence[Target],
    masks: TensorMasks,
    band_axis: int | None,
    as_orientation: bool,
) -> None:
    """Compute the tensor in several launches, through temporary images.

    The image is extended by its whole halo first, because the border rule holds for the image and
    not for the products of its derivatives.
    """
    halo, work_dtype, each = masks.halo, source.work_dtype, Combination("each")
    margins = (0,) * (source.pixels.ndim - len(halo)) + halo
    shape = tuple(n + 2 * margin for n, margin in zip(source.pixels.shape, margins, strict=True))
    extended, image = temporary_image(backend, source._replace(border=Border()), shape)
    components, gradient = zip(*(temporary_image(backend, image) for _ in halo), strict=True)

    # Near missing pixels, only a bank in one launch gives a flat field a gradient of exactly 0.
    is_exact = not source.may_have_missing or choose_bank_layout(
        backend, image, masks.gradient, each
    )
    missing = None if is_exact else backend.zeros(shape, np.dtype(np.uint8))
    pad(backend, source, Target(extended.pixels, nodata_mask=missing), halo)
    fit = masks.fit_in_margins(source.border)
    primitives.filter_bank(backend, image, components, masks.gradient, each, fit)
    noise_inputs, noise = [], 0.0
    if not is_exact:
        nearby = correlate_to_temporary(backend, Source(missing, work_dtype), masks.footprint)
        noise_inputs, noise = [image, nearby], masks.noise(work_dtype)

    core = (..., *(slice(margin, -margin or None) for margin in halo))
    products = (
        _mean_product(backend, (*pair, *noise_inputs), band_axis, noise)
        for pair in itertools.combinations_with_replacement(gradient, 2)
    )
    tensor = (
        correlate_to_temporary(backend, product, masks.window).part(core) for product in products
    )
    if as_orientation:
        primitives.combine(backend, list(tensor), targets, Combination("orientation"))
    else:
        for component, target in zip(tensor, targets, strict=True):
            primitives.combine(backend, [component], [target], Combination("sums"))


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
