"""Launches the kernels of filter banks and of steering.

A bank takes one launch. Masks that are too long for a tile go through `correlate_fitted` and
temporary images instead.
"""

import math
from collections.abc import Sequence

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import TileLayout
from ....core.image import Source, Target
from ....core.masks import Weights
from ...linear.plane_fit import PlaneFit
from ...linear.primitives import correlate_fitted
from .. import primitives
from ..primitives import Bank, Combination, bank_fit, bank_halo, bank_responses
from . import layouts
from .packing import pack_masks, with_rounded_radii

WORK_PER_IMAGE = 16
"""The cost of fetching or emitting a pixel, in multiplications."""
BASE_WORK = 2 * WORK_PER_IMAGE
"""Every launch fetches one image and emits another."""

_MAX_TARGETS = 6


@primitives.filter_bank.compiled
def _filter_bank(
    backend: CompiledBackend,
    source: Source,
    targets: Sequence[Target],
    masks: Bank,
    combination: Combination,
    fit: PlaneFit | None = None,
) -> None:
    fit = fit or bank_fit(masks)
    layout = choose_bank_layout(backend, source, masks, combination)
    if len(targets) > _MAX_TARGETS:  # only the rule "each" has so many
        for first in range(0, len(targets), _MAX_TARGETS):
            group = slice(first, first + _MAX_TARGETS)
            primitives.filter_bank(backend, source, targets[group], masks[group], combination, fit)
    elif layout is not None:
        ndim = len(masks[0].shape)
        launch = Launch(backend, "filter_bank", source.work_dtype, source.pixels.shape, ndim)
        launch.read(launch.arguments.source, source)
        _set_combination(launch, combination, len(masks), targets)
        rounded = with_rounded_radii(backend.limits, source.pixels.shape, masks)
        is_summed = combination.rule == "sums" and len(targets) == 1
        taps = pack_masks(launch, source, fit, rounded, is_summed=is_summed)
        launch.run(layout, BASE_WORK + taps)
    elif combination.rule == "each":
        correlate_fitted(backend, source, targets, masks, fit)
    else:
        responses = bank_responses(backend, source, masks, fit)
        primitives.combine(backend, responses, targets, combination)


@primitives.combine.compiled
def _combine(
    backend: CompiledBackend,
    responses: Sequence[Source],
    targets: Sequence[Target],
    combination: Combination,
) -> None:
    work_dtype = responses[0].work_dtype
    launch = Launch(backend, "combine", work_dtype, responses[0].pixels.shape)
    launch.read_all(launch.arguments.responses, responses)
    _set_combination(launch, combination, len(responses), targets)
    planes = len(responses) + len(combination.guides)
    layout = layouts.combine(backend.limits, work_dtype.itemsize, launch.image, planes)
    launch.run(layout, BASE_WORK + planes * WORK_PER_IMAGE)


@primitives.steered_average.compiled
def _steered_average(
    backend: CompiledBackend, source: Source, angles: Source, target: Target, masks: Weights
) -> None:
    launch = Launch(backend, "steered_average", source.work_dtype, source.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.source, source)
    launch.read(arguments.angles, angles)
    launch.write(arguments.target, target)
    launch.set_weights(arguments.weights, np.moveaxis(masks, 0, -1).ravel())
    arguments.totals = tuple(masks.sum(axis=(1, 2)))
    arguments.size = size = masks.shape[-1]
    itemsize = source.work_dtype.itemsize
    layout = layouts.steered_average(backend.limits, itemsize, launch.image, size // 2)
    launch.run(layout, BASE_WORK + masks.size)


def choose_bank_layout(
    backend: CompiledBackend, source: Source, masks: Bank, combination: Combination
) -> TileLayout | None:
    """Return the layout that runs a bank in one launch, or None if its masks are too long."""
    itemsize, image = source.work_dtype.itemsize, source.pixels.shape[-2:]
    planes = len(masks) + len(combination.guides)
    halo = bank_halo(with_rounded_radii(backend.limits, source.pixels.shape, masks))
    return layouts.filter_bank(backend.limits, itemsize, image, halo, planes)


def _set_combination(
    launch: Launch, combination: Combination, responses: int, targets: Sequence[Target]
) -> None:
    field = launch.arguments.combination
    field.rule = sources.enum("CombineRule")[combination.rule]
    field.responses, field.guides, field.results = responses, len(combination.guides), len(targets)
    field.sine, field.cosine = math.sin(combination.angle), math.cos(combination.angle)
    launch.read_all(field.guide, combination.guides)
    launch.write_all(field.target, targets)
