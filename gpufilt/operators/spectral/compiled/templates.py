"""Matches a template, by direct sums or by transforms."""

import numpy as np

from ....backends.compiled import recording
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.flags import may_be_raised
from ....backends.compiled.launch import WIDEST_VECTOR, Launch
from ....backends.compiled.tiles import Scratch, Shape, TileLayout, TilePlanes, best_layout
from ....backends.threads import thread_count
from ....core.dtypes import FLOAT64
from ....core.image import Array, Source, Target
from ....core.memory import round_up
from ...linear.compiled import costs, fft_tiles
from ...linear.compiled.fft_blocks import Block, Response, Worker, for_each_block, new_term
from ...linear.compiled.fft_layers import filtered_values
from ...linear.compiled.fft_stages import copy_extended
from ...linear.compiled.fft_survey import survey_image
from ...linear.compiled.overlap_save import MaskResponse, blocks_for, survey_of
from .. import primitives
from ..primitives import Template

_WORK_PER_PIXEL, _WORK_PER_TAP = 32, 8
# Up to these sizes of template, direct sums are quicker than a transform in float64.
_MAX_DIRECT_TAPS, _MAX_DIRECT_SIDE = 128, 16
_MAX_TAPS_BELOW_TILES = 35  # above this, one launch of a CPU is quicker still
_MARGIN_STEP = 4
_MERGED_ON_CPU, _MERGED_ON_GPU = (128, 32), (8, 128)  # the largest tiles of `window_moments`
_MIN_ROOT, _MAX_ROOT = 1e-140, 1e140  # the squares of pixels must keep clear of their type's limits
_RESOLVED = 2.0**-14  # of a block's peak: the least deviation that its transformed squares show


@primitives.match_template.compiled
def _match_template(
    backend: CompiledBackend, source: Source, target: Target, template: Template
) -> None:
    taps = template.values.size
    if taps > _MAX_TAPS_BELOW_TILES and _try_in_tiles(backend, source, target, template):
        return
    if taps <= _MAX_DIRECT_TAPS and max(template.shape) <= _MAX_DIRECT_SIDE:
        _match_directly(backend, source, target, template)
    else:
        _match_by_transforms(backend, source, target, template)


def _match_directly(
    backend: CompiledBackend, source: Source, target: Target, template: Template
) -> None:
    launch = Launch(backend, "match_small_template", FLOAT64, source.pixels.shape)
    arguments, limits, itemsize = launch.arguments, backend.limits, FLOAT64.itemsize
    launch.read(arguments.source, source)
    launch.write(arguments.target, target)
    launch.set_weights(arguments.weights, template.values.ravel())
    arguments.taps_y, arguments.taps_x = template.shape
    arguments.has_holes = template.has_holes
    step = _MARGIN_STEP if launch.is_specialised else 1  # so that few instances serve all shapes
    margins = [round_up(taps // 2, step) for taps in template.shape]
    arguments.margin_y, arguments.margin_x = margins

    def lay_out(tile: Shape) -> TileLayout:
        planes = TilePlanes(limits, itemsize, tile)
        return planes.layout(window=planes.around(*margins), result=planes.around())

    layout = best_layout(limits, itemsize, launch.image, lay_out)
    launch.run(layout, _WORK_PER_TAP * template.values.size + _WORK_PER_PIXEL)


def _try_in_tiles(
    backend: CompiledBackend, source: Source, target: Target, template: Template
) -> bool:
    """Match in one launch and return True, if this is a CPU and the pixels are ordinary."""
    plan = costs.plan_tiles(backend.limits, source.pixels.shape, template.shape, source.border.mode)
    if plan is None or template.has_holes:
        return False
    survey = survey_image(backend, source, template.shape)
    if not survey.is_ordinary or survey.offset:
        return False
    source = source._replace(work_dtype=FLOAT64)
    launch = fft_tiles.TileLaunch(backend, "match_tiles", source, target, template.pattern, plan)
    longest = max(plan.lengths) + max(template.shape) + WIDEST_VECTOR
    launch.run(
        means=launch.scratch.plane(plan.lengths[0], plan.cores[1]),
        variations=launch.scratch.plane(plan.lengths[0], plan.cores[1]),
        lines=launch.scratch.plane(4, longest * WIDEST_VECTOR),
    )
    return True


def _match_by_transforms(
    backend: CompiledBackend, source: Source, target: Target, template: Template
) -> None:
    pattern, window = MaskResponse(template.pattern), MaskResponse(template.window)
    # A GPU is waited for only once. On a CPU, each block may find an offset of its own.
    whole = survey_image(backend, source, template.shape) if backend.limits.is_gpu else None

    def work(worker: Worker, block: Block) -> None:
        survey = survey_of(worker, block, whole) if whole else worker.survey(block)
        pivot = survey.offset  # sums of the pixels themselves would drown faint detail
        if pivot or template.has_holes:  # the arguments then follow the pixels' levels
            recording.forbid()
        levels = survey.less(pivot)
        levels = levels._replace(darkest=levels.floor)  # noise does no harm in a flat window
        terms = {"products": filtered_values(worker, block, pattern, levels, pivot)}
        if survey.has_missing:
            terms["template_sum"] = worker.compute_term(block, "valid", pattern)

        def prepare_join(moments: dict[str, Array]) -> Launch:
            launch = worker.prepare_join("fft_match", block, terms | moments)
            launch.arguments.pivot, launch.arguments.taps = pivot, template.count
            return launch

        # Moments cost a step for each pixel of a template with holes, so transforms get a try.
        if template.has_holes and _MIN_ROOT < levels.peak < _MAX_ROOT:
            launch = prepare_join(_sums(worker, block, window, pivot, survey.has_missing))
            unresolved = backend.zeros((thread_count(),), np.dtype(np.int64))
            launch.arguments.unresolved = launch.address(unresolved), 1
            launch.arguments.least_variation = template.count * (_RESOLVED * levels.peak) ** 2
            launch.run_with_planes("result")
            if not may_be_raised(backend, unresolved):
                return
        moments = _moments(worker, block, template, survey.has_missing)
        prepare_join(moments).run_with_planes("result")

    for_each_block(backend, source, target, blocks_for(backend, source, template.shape), work)


def _sums(
    worker: Worker, block: Block, window: Response, pivot: float, has_missing: bool
) -> dict[str, Array]:
    """Return the sums of d and d**2 over each window's valid pixels d less `pivot`, by transforms.

    If some are missing, return their count too.
    """
    views = {"sum": "values", "squares": "squares"} | ({"count": "valid"} if has_missing else {})
    return {
        name: worker.compute_term(block, view, window, pivot=pivot) for name, view in views.items()
    }


def _moments(
    worker: Worker, block: Block, template: Template, has_missing: bool
) -> dict[str, Array]:
    """Return the mean and the variation of each window, from its own pixels alone.

    If some are missing, return their count too.
    """
    backend, (down, across) = worker.backend, template.shape
    *batch, height, width = block.target.pixels.shape

    def new_moments(rows: int, columns: int) -> dict[str, Array]:
        names = ("mean", "variation", "count")[: 2 + has_missing]
        return {name: new_term(backend, (*batch, rows, columns)) for name in names}

    def turned(moments: dict[str, Array]) -> dict[str, Array]:
        return {name: array.swapaxes(-1, -2) for name, array in moments.items()}

    pixels = {"mean": new_term(backend, (*batch, height + down - 1, width + across - 1))}
    source = block.source._replace(work_dtype=FLOAT64)
    copy_extended(backend, source, Target(pixels["mean"]), worker.corner_of(block))
    windows = new_moments(height, width)
    if template.has_holes:
        places = backend.upload(np.argwhere(template.footprint).astype(np.int32, order="C"))
        _merge(backend, pixels, windows, template.count, places=places)
    else:  # both passes run down the columns, and each turns its result
        columns = new_moments(width + across - 1, height)
        _merge(backend, pixels, turned(columns), down)
        _merge(backend, columns, turned(windows), across, whole_run=down)
    return windows


def _merge(
    backend: CompiledBackend,
    runs: dict[str, Array],
    windows: dict[str, Array],
    number: int,
    whole_run: int = 1,
    places: Array | None = None,
) -> None:
    """Fill the moments of windows from those of `number` runs each."""
    launch = Launch(backend, "window_moments", FLOAT64, windows["mean"].shape)
    arguments, limits = launch.arguments, backend.limits
    for name, array in runs.items():
        launch.point(getattr(arguments, f"run_{name}"), array)
    for name, array in windows.items():
        launch.write(getattr(arguments, name), Target(array))
    arguments.runs, arguments.whole_run = number, whole_run
    if places is not None:
        arguments.places = launch.address(places)
    rows, columns = _MERGED_ON_GPU if limits.is_gpu else _MERGED_ON_CPU
    rows, scratch = min(rows, number), Scratch(limits, FLOAT64.itemsize)
    height = round_up(rows, limits.run_height)
    slots = {name: scratch.plane(height, columns) for name in ("counts", "means", "variations")}
    work = _WORK_PER_PIXEL + _WORK_PER_TAP * (number // rows if places is None else number)
    launch.run(TileLayout((rows, columns), scratch.size, slots), work)
