"""Matches a template, by direct sums or by transforms."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.flags import may_be_raised, new_flag
from ....backends.compiled.launch import WIDEST_VECTOR, Launch
from ....backends.compiled.tiles import Shape, TileLayout, TilePlanes, best_layout
from ....core.dtypes import FLOAT64
from ....core.image import Array, Source, Target
from ....core.masks import Weights
from ....core.memory import round_up
from ...linear.compiled import costs
from ...linear.compiled.fft_blocks import (
    Block,
    Response,
    Worker,
    cut_into_blocks,
    for_each_block,
)
from ...linear.compiled.fft_layers import filtered_values
from ...linear.compiled.fft_stages import copy_extended
from ...linear.compiled.overlap_save import (
    MaskResponse,
    survey_for_gpu,
    survey_of,
)
from .. import primitives

_WORK_PER_PIXEL, _WORK_PER_TAP = 32, 8
# Up to these sizes of template, direct sums are quicker than three transforms in float64.
_MAX_DIRECT_TAPS, _MAX_DIRECT_SIDE = 128, 16
_MARGIN_STEP = 4
# Squares may go through a transform if the values of a block range at most this many times as far
# as those of its flattest window, and are too small to overflow.
_RANGE_OF_SQUARES, _MAX_ROOT = 2.0**10, 1e140
_LEAST_DEVIATION = 2.0**-14  # of a block's range: what the transformed squares resolve


@primitives.match_template.compiled
def _match_template(
    backend: CompiledBackend, source: Source, target: Target, template: Weights
) -> None:
    if template.size <= _MAX_DIRECT_TAPS and max(template.shape) <= _MAX_DIRECT_SIDE:
        _match_directly(backend, source, target, template)
    else:
        _match_by_transforms(backend, source, target, template)


def _match_directly(
    backend: CompiledBackend, source: Source, target: Target, template: Weights
) -> None:
    launch = Launch(backend, "match_small_template", FLOAT64, source.pixels.shape)
    arguments, limits, itemsize = launch.arguments, backend.limits, FLOAT64.itemsize
    launch.read(arguments.source, source)
    launch.write(arguments.target, target)
    launch.set_weights(arguments.weights, template.ravel())
    arguments.taps_y, arguments.taps_x = template.shape
    arguments.has_holes = bool(np.isnan(template).any())
    step = _MARGIN_STEP if launch.is_specialised else 1  # so that few instances serve all shapes
    margins = [round_up(taps // 2, step) for taps in template.shape]
    arguments.margin_y, arguments.margin_x = margins

    def lay_out(tile: Shape) -> TileLayout:
        planes = TilePlanes(limits, itemsize, tile)
        return planes.layout(window=planes.around(*margins), result=planes.around())

    layout = best_layout(limits, itemsize, launch.image, lay_out)
    launch.run(layout, _WORK_PER_TAP * template.size + _WORK_PER_PIXEL)


def _match_by_transforms(
    backend: CompiledBackend, source: Source, target: Target, template: Weights
) -> None:
    footprint = ~np.isnan(template)
    taps = np.count_nonzero(footprint)
    pattern, window = MaskResponse(np.nan_to_num(template)), MaskResponse(footprint.astype(float))
    whole = survey_for_gpu(backend, source, template.shape)

    def work(worker: Worker, block: Block) -> None:
        survey = survey_of(worker, block, whole)
        # Sums of the pixels themselves would drown faint detail on a large offset. This pivot
        # makes no pixel larger, however far an outlier lies.
        pivot = min(max(0.0, survey.lowest), survey.highest)
        levels = survey.less(pivot)
        levels = levels._replace(darkest=levels.floor)  # noise does no harm in a flat window
        terms = {"products": filtered_values(worker, block, pattern, levels, pivot)}
        if survey.has_missing:
            terms["template_sum"] = worker.compute_term(block, "valid", pattern)

        def join(moments: dict[str, Array], unresolved: Array | None = None) -> None:
            launch = worker.prepare_join("fft_match", block, terms | moments)
            launch.arguments.pivot, launch.arguments.taps = pivot, taps
            if unresolved is not None:
                launch.arguments.unresolved = launch.address(unresolved)
                launch.arguments.least_variation = taps * (_LEAST_DEVIATION * levels.peak) ** 2
            launch.run_with_planes("result")

        sums = partial(_sums_by_transform, worker, block, window, pivot, survey.has_missing)
        if footprint.all():
            if survey.highest - survey.lowest < _RANGE_OF_SQUARES * survey.flattest < _MAX_ROOT:
                return join(sums())
        elif levels.peak < _MAX_ROOT:  # a survey cannot foresee what varies beside the holes
            join(sums(), unresolved := new_flag(backend))
            if not may_be_raised(backend, unresolved):
                return None
        return join(_moments_by_merging(worker, block, footprint))

    best = costs.plan_blocks(backend.limits, source.pixels.shape, template.shape)
    blocks = cut_into_blocks(best.lengths, template.shape)
    for_each_block(backend, source, target, blocks, work)


def _sums_by_transform(
    worker: Worker, block: Block, window: Response, pivot: float, has_missing: bool
) -> dict[str, Array]:
    """Return the sums of d and d**2 over each window's valid pixels d less `pivot`, and if need
    be their count."""
    views = {"sum": "values", "squares": "squares"} | ({"count": "valid"} if has_missing else {})
    return {
        name: worker.compute_term(block, view, window, pivot=pivot) for name, view in views.items()
    }


def _moments_by_merging(
    worker: Worker, block: Block, footprint: NDArray[np.bool_]
) -> dict[str, Array]:
    """Return the count, the mean and the variation of each window, from its own pixels alone."""
    backend, (down, across) = worker.backend, worker.blocks.window
    *batch, height, width = block.target.pixels.shape

    def padded(rows: int, columns: int) -> Array:
        return backend.empty((*batch, rows, columns + WIDEST_VECTOR), FLOAT64)[..., :columns]

    def merged(
        runs: dict[str, Array], number: int, rows: int, places: Array | None = None
    ) -> dict[str, Array]:
        moments = {name: padded(rows, width) for name in ("count", "mean", "variation")}
        launch = Launch(backend, "window_moments", FLOAT64, (*batch, rows, width))
        for name, array in (moments | {f"run_{name}": it for name, it in runs.items()}).items():
            launch.point(getattr(launch.arguments, name), array)
        launch.arguments.runs = number
        if places is not None:
            launch.arguments.places = launch.address(places)
        launch.run_with_planes()
        return moments

    pixels = padded(height + down - 1, width + across - 1)
    source = block.source._replace(work_dtype=FLOAT64)
    copy_extended(backend, source, Target(pixels), worker.corner_of(block))
    if not footprint.all():
        places = np.argwhere(footprint).astype(np.int32, order="C")
        return merged({"mean": pixels}, len(places), height, backend.upload(places))
    return merged(merged({"mean": pixels}, across, height + down - 1), down, height)
