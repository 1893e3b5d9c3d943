"""Launches the kernels of banks, steering and the structure tensor.

A bank is one launch, and so is a 2-D structure tensor. Masks that are too long for a tile, and the
window of a 3-D tensor, go through `correlate_separable` and temporary images.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....core.image import Source, Target
from ....core.masks import SeparableMask, Weights
from ...linear.primitives import correlate_separable
from .. import primitives
from ..primitives import Bank, Combination, TensorMasks, reach
from . import layout as bank_layout
from . import masks as bank_masks
from .layout import Layout

_MAX_TARGETS = 6
_WORK_PER_IMAGE = 16  # fetching or emitting a pixel, in multiplications


@primitives.filter_bank.compiled
def _filter_bank(
    backend: CompiledBackend,
    source: Source,
    targets: Sequence[Target],
    masks: Bank,
    combination: Combination,
) -> None:
    layout = _bank_layout(backend, source, masks, combination)
    if len(targets) > _MAX_TARGETS:  # only "each" has so many
        for first in range(0, len(targets), _MAX_TARGETS):
            group = slice(first, first + _MAX_TARGETS)
            primitives.filter_bank(backend, source, targets[group], masks[group], combination)
    elif layout is not None:
        launch = _launch(backend, "filter_bank", source, len(masks[0].shape))
        launch.read(launch.arguments.source, source)
        launch.arguments.reach = (0, *reach(masks))[-3:]
        _set_mixing(launch, combination, len(masks), targets)
        _run(launch, layout, bank_masks.pack(launch, masks))
    elif combination.rule == "each":
        for mask, target in zip(masks, targets, strict=True):
            correlate_separable(backend, source, target, mask)
    else:
        primitives.combine(
            backend, [_correlated(backend, source, mask) for mask in masks], targets, combination
        )


@primitives.combine.compiled
def _combine(
    backend: CompiledBackend,
    responses: Sequence[Source],
    targets: Sequence[Target],
    combination: Combination,
) -> None:
    launch = _launch(backend, "combine", responses[0])
    for index, response in enumerate(responses):
        launch.read(launch.arguments.responses[index], response)
    _set_mixing(launch, combination, len(responses), targets)
    planes, itemsize = len(responses) + len(combination.guides), responses[0].work_dtype.itemsize
    layout = bank_layout.combine(backend.limits, itemsize, launch.image, planes)
    _run(launch, layout, planes * _WORK_PER_IMAGE)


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
    reaches = reach(masks.gradient), reach([masks.window])
    layout = None
    if ndim == 2:
        layout = bank_layout.structure_tensor(
            backend.limits, source.work_dtype.itemsize, shape[-2:], *reaches, pools_bands
        )
    if layout is None:
        _split_tensor(backend, source, targets, masks, band_axis, as_orientation)
        return
    launch, _ = _pooling_launch(backend, "structure_tensor", source, band_axis)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source)
    for field, target in zip(arguments.targets, targets, strict=True):
        launch.write(field, target)
    arguments.reach_y, arguments.reach_x = reaches[0]
    arguments.as_orientation = as_orientation
    taps = bank_masks.pack(launch, masks.gradient, masks.window)
    _run(launch, layout, (1 + arguments.bands) * taps)


@primitives.steered_average.compiled
def _steered_average(
    backend: CompiledBackend, source: Source, angles: Source, target: Target, masks: Weights
) -> None:
    launch = _launch(backend, "steered_average", source)
    arguments = launch.arguments
    launch.read(arguments.source, source)
    launch.read(arguments.angles, angles)
    launch.write(arguments.target, target)
    launch.set_weights(arguments.weights, np.moveaxis(masks, 0, -1).ravel())
    arguments.size = size = masks.shape[-1]
    itemsize = source.work_dtype.itemsize
    layout = bank_layout.steered_average(backend.limits, itemsize, launch.image, size // 2)
    _run(launch, layout, masks.size)


def _split_tensor(
    backend: CompiledBackend,
    source: Source,
    targets: Sequence[Target],
    masks: TensorMasks,
    band_axis: int | None,
    as_orientation: bool,
) -> None:
    """All steps run on the image with its halo, since a product does not obey the border rule."""
    halo, work_dtype, each = masks.halo, source.work_dtype, Combination("each")
    shape = list(source.pixels.shape)
    for axis, margin in enumerate(halo, start=-len(halo)):
        shape[axis] += 2 * margin
    image, *gradient = (
        Source(backend.empty(tuple(shape), work_dtype), work_dtype) for _ in (0, *halo)
    )

    is_exact = not source.may_have_missing or _bank_layout(backend, image, masks.gradient, each)
    holes = None if is_exact else backend.zeros(tuple(shape), np.dtype(np.uint8))
    _add_margin(backend, source, Target(image.pixels, nodata_mask=holes), halo)
    primitives.filter_bank(
        backend, image, [Target(g.pixels) for g in gradient], masks.gradient, each
    )
    rounding = (
        []
        if is_exact
        else [image, _correlated(backend, Source(holes, work_dtype), masks.footprint)]
    )
    noise = 0 if is_exact else masks.noise(work_dtype)

    core = (..., *(slice(margin, -margin or None) for margin in halo))
    products = (
        _mean_product(backend, (*pair, *rounding), band_axis, noise)
        for pair in itertools.combinations_with_replacement(gradient, 2)
    )
    tensor = (_correlated(backend, product, masks.window).part(core) for product in products)
    if as_orientation:
        primitives.combine(backend, list(tensor), targets, Combination("orientation"))
    else:
        for component, target in zip(tensor, targets, strict=True):
            primitives.combine(backend, [component], [target], Combination("sums"))


def _add_margin(
    backend: CompiledBackend, source: Source, target: Target, margins: Sequence[int]
) -> None:
    """Extend the last axes, as the border says."""
    shape = target.pixels.shape
    launch = Launch(
        backend, "add_margin", source.work_dtype, shape, range(len(shape))[-len(margins) :]
    )
    launch.read_resized(launch.arguments.source, source)
    launch.write(launch.arguments.target, target)
    launch.arguments.margins = (0, *margins)[-3:]
    _run(
        launch, bank_layout.add_margin(backend.limits, source.work_dtype.itemsize, launch.image), 0
    )


def _mean_product(
    backend: CompiledBackend, inputs: Sequence[Source], band_axis: int | None, noise: float
) -> Source:
    launch, shape = _pooling_launch(backend, "mean_product", inputs[0], band_axis)
    work_dtype = inputs[0].work_dtype
    product = backend.empty(shape, work_dtype)
    for field, source in zip(launch.arguments.inputs, inputs, strict=False):
        launch.read_resized(field, source)
    launch.write(launch.arguments.target, Target(product))
    launch.arguments.noise = noise
    layout = bank_layout.mean_product(backend.limits, work_dtype.itemsize, launch.image)
    _run(launch, layout, _WORK_PER_IMAGE * launch.arguments.bands)
    return Source(product, work_dtype)


def _pooling_launch(
    backend: CompiledBackend, kernel: str, source: Source, band_axis: int | None
) -> tuple[Launch, tuple[int, ...]]:
    """A launch that sees any bands to pool along z, and the shape of its results."""
    shape, bands = list(source.pixels.shape), 1
    axes = [len(shape) - 2, len(shape) - 1]
    if band_axis is not None:
        bands, shape[band_axis] = shape[band_axis], 1
        axes.insert(0, band_axis)
    launch = Launch(backend, kernel, source.work_dtype, tuple(shape), tuple(axes))
    launch.arguments.bands = bands
    return launch, tuple(shape)


def _correlated(backend: CompiledBackend, source: Source, mask: SeparableMask) -> Source:
    result = backend.empty(source.pixels.shape, source.work_dtype)
    correlate_separable(backend, source, Target(result), mask)
    return Source(result, source.work_dtype)


def _bank_layout(
    backend: CompiledBackend, source: Source, masks: Bank, combination: Combination
) -> Layout | None:
    planes = len(masks) + len(combination.guides)
    return bank_layout.filter_bank(
        backend.limits, source.work_dtype.itemsize, source.pixels.shape[-2:], reach(masks), planes
    )


def _launch(backend: CompiledBackend, kernel: str, source: Source, axes: int = 2) -> Launch:
    shape = source.pixels.shape
    return Launch(backend, kernel, source.work_dtype, shape, range(len(shape))[-axes:])


def _set_mixing(
    launch: Launch, combination: Combination, responses: int, targets: Sequence[Target]
) -> None:
    field = launch.arguments.combination
    field.rule = sources.enum("CombineRule")[combination.rule]
    field.responses, field.guides, field.results = responses, len(combination.guides), len(targets)
    field.sine, field.cosine = math.sin(combination.angle), math.cos(combination.angle)
    for index, guide in enumerate(combination.guides):
        launch.read(field.guide[index], guide)
    for index, target in enumerate(targets):
        launch.write(field.target[index], target)


def _run(launch: Launch, layout: Layout, work: int) -> None:
    for name, slot in layout.slots.items():
        owner: Any = launch.arguments
        setattr(owner if hasattr(owner, name) else owner.combination, name, slot)
    launch.run_tiles(layout.tile, layout.scratch.size, launch.workers(work + 2 * _WORK_PER_IMAGE))
