"""The spectral primitives as kernel launches and FFTs."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...backends.base import temporary_image
from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.launch import WIDEST_VECTOR, Launch
from ...backends.compiled.tiles import Scratch, Shape, TileLayout, TilePlanes, first_fitting
from ...backends.fft import MIN_SUPPORT, FftPlan
from ...core.dtypes import FLOAT64
from ...core.image import Array, Border, DType, Source, Target
from ...core.masks import Weights
from ...core.memory import round_up
from ..linear.compiled import costs
from ..linear.compiled.fft_blocks import (
    Block,
    Blocks,
    Response,
    Worker,
    cut_into_blocks,
    for_each_block,
)
from ..linear.compiled.fft_layers import filtered_values
from ..linear.compiled.fft_stages import copy_extended, in_place, multiply
from ..linear.compiled.fft_survey import Survey, survey_image
from ..linear.compiled.overlap_save import (
    LinearResponse,
    MaskResponse,
    filter_block,
    survey_for_gpu,
    survey_of,
)
from ..linear.compiled.plane_terms import TermFilter, fit_by_terms
from . import primitives
from .primitives import CyclicFilter, TaperedSpectrum

_MISSING_BORDER = Border("constant", math.nan)
_MAX_CELL = 32
_WORK_PER_PIXEL, _WORK_PER_TAP = 32, 8
# Up to these sizes of template, direct sums are quicker than three transforms in float64.
_MAX_DIRECT_TAPS, _MAX_DIRECT_SIDE = 128, 16
_MARGIN_STEP = 4
# Squares may go through a transform if the values of a block range at most this many times as far
# as those of its flattest window, and are too small to overflow.
_RANGE_OF_SQUARES, _MAX_ROOT = 2.0**10, 1e140


@primitives.filter_cyclic.compiled
def _filter_cyclic(
    backend: CompiledBackend, source: Source, target: Target, cyclic: CyclicFilter
) -> None:
    image = source.pixels.shape[-len(cyclic.lengths) :]
    margins = tuple((a - b + 1) // 2 for a, b in zip(cyclic.lengths, image, strict=True))
    blocks, response = Blocks(cyclic.lengths, image, margins, margins), _Gains(cyclic)
    survey = survey_image(backend, source, image)
    survey = survey._replace(darkest=survey.peak)  # each window is the whole image

    def apply(image: Source, into: Target, levels: Survey | None) -> None:
        work = partial(filter_block, response=response, survey=levels or survey)
        for_each_block(backend, image, into, blocks, work)

    if cyclic.fit is None or not survey.has_missing:
        apply(source, target, survey)
    else:
        whole = TermFilter(apply, target, cyclic.total, [0] * len(image), None)
        fit_by_terms(backend, source, [whole], cyclic.fit, survey)


@primitives.log_spectrum.compiled
def _log_spectrum(backend: CompiledBackend, source: Source, target: Target) -> None:
    mean = _mean(backend, source)
    with closing(_transform(backend, source, mean)) as plan:
        _write_amplitudes(backend, plan.spectrum, target, mean)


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
    step = _MARGIN_STEP if launch.is_specialised else 1  # so that few instances serve all shapes
    margins = [round_up(taps // 2, step) for taps in template.shape]
    arguments.margin_y, arguments.margin_x = margins

    def lay_out(tile: Shape) -> TileLayout:
        planes = TilePlanes(limits, itemsize, tile)
        return planes.layout(window=planes.around(*margins), result=planes.around())

    best = first_fitting(limits, map(lay_out, limits.candidates(itemsize)))
    assert best is not None
    layout = lay_out(limits.fitted(best.tile, launch.image, itemsize))
    launch.run(layout, _WORK_PER_TAP * template.size + _WORK_PER_PIXEL)


def _match_by_transforms(
    backend: CompiledBackend, source: Source, target: Target, template: Weights
) -> None:
    pattern, window = MaskResponse(template), MaskResponse(np.ones_like(template))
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
        if survey.highest - survey.lowest < _RANGE_OF_SQUARES * survey.flattest < _MAX_ROOT:
            terms |= _sums_by_transform(worker, block, window, pivot, survey.has_missing)
        else:
            terms |= _moments_by_merging(worker, block)
        launch = worker.prepare_join("fft_match", block, terms)
        launch.arguments.pivot, launch.arguments.taps = pivot, template.size
        launch.run_with_planes("result")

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


def _moments_by_merging(worker: Worker, block: Block) -> dict[str, Array]:
    """Return the count, the mean and the variation of each window, from its own pixels alone."""
    backend, (down, across) = worker.backend, worker.blocks.window
    *batch, height, width = block.target.pixels.shape

    def padded(rows: int, columns: int) -> Array:
        return backend.empty((*batch, rows, columns + WIDEST_VECTOR), FLOAT64)[..., :columns]

    def merged(runs: dict[str, Array], number: int, rows: int) -> dict[str, Array]:
        moments = {name: padded(rows, width) for name in ("count", "mean", "variation")}
        launch = Launch(backend, "window_moments", FLOAT64, (*batch, rows, width))
        for name, array in (moments | {f"run_{name}": it for name, it in runs.items()}).items():
            launch.point(getattr(launch.arguments, name), array)
        launch.arguments.runs = number
        launch.run_with_planes()
        return moments

    pixels = padded(height + down - 1, width + across - 1)
    source = block.source._replace(work_dtype=FLOAT64)
    copy_extended(backend, source, Target(pixels), worker.corner_of(block))
    return merged(merged({"mean": pixels}, across, height + down - 1), down, height)


@primitives.tapered_spectrum.compiled
def _tapered_spectrum(
    backend: CompiledBackend, source: Source, taper: Sequence[Weights]
) -> TaperedSpectrum:
    # One temporary image holds the taper at the valid pixels, and afterwards the amplitudes.
    target, image = temporary_image(backend, source)
    copy_extended(backend, source, target, view="valid", taper=taper)
    coverage = _mean(backend, image)
    with closing(_transform(backend, source, _mean(backend, source), taper)) as plan:
        _write_amplitudes(backend, plan.spectrum, target)
        return TaperedSpectrum(plan.spectrum, image.pixels, coverage)


@primitives.cross_correlation.compiled
def _cross_correlation(
    backend: CompiledBackend, first: Source, second: Source, taper: Sequence[Weights], whitens: bool
) -> Array:
    with (
        closing(_transform(backend, first, _mean(backend, first), taper)) as one,
        closing(_transform(backend, second, _mean(backend, second), taper)) as other,
    ):
        multiply(backend, other.spectrum, one.spectrum, "phase" if whitens else "conjugate")
        other.backward()
        return other.values


@primitives.cell_maxima.compiled
def _cell_maxima(backend: CompiledBackend, image: Array, side: int) -> NDArray[np.float64]:
    maxima, _ = _reduce_cells(backend, Source(image, FLOAT64), None, side, takes_largest=True)
    return backend.download(maxima)


@primitives.patch.compiled
def _patch(
    backend: CompiledBackend, image: Array, corner: Sequence[int], side: int
) -> NDArray[np.float64]:
    patch = backend.empty((side, side), FLOAT64)
    copy_extended(backend, Source(image, FLOAT64, Border("wrap")), Target(patch), corner)
    return backend.download(patch)


def _transform(
    backend: CompiledBackend, source: Source, mean: Array, taper: Sequence[Weights] = ()
) -> FftPlan:
    """Return a plan that holds the spectrum of (source - mean) * taper, divided by its size.

    Missing pixels count as 0, as does the padding up to the taper's lengths. The caller closes the
    plan.
    """
    lengths = tuple(map(len, taper)) or source.pixels.shape[-2:]
    plan = backend.plan_fft((*source.pixels.shape[:-2], *lengths), 2, source.work_dtype)
    source, scale = source._replace(border=_MISSING_BORDER), 1 / math.prod(lengths)
    target = Target(plan.values)
    copy_extended(backend, source, target, (0, 0), "values", scale=scale, pivot=mean, taper=taper)
    plan.forward()
    return plan


def _write_amplitudes(
    backend: CompiledBackend, spectrum: Array, target: Target, mean: Array | None = None
) -> None:
    """Write the centred amplitudes of the full spectrum, given half of it.

    Given the `mean` that was subtracted from the image, write log(1 + amplitude) of the original
    image's unscaled spectrum instead.
    """
    launch = Launch(backend, "fft_amplitude", spectrum.real.dtype, target.pixels.shape)
    launch.point(launch.arguments.spectrum, spectrum)
    launch.write(launch.arguments.target, target)
    if mean is not None:
        launch.point(launch.arguments.mean, mean)
        launch.arguments.takes_logarithm = True
    launch.run_with_planes("values")


def _mean(backend: CompiledBackend, source: Source) -> Array:
    """Return the mean of each image's valid pixels, with shape (..., 1, 1), in backend memory."""
    means, counts = _reduce_cells(backend, source, None, _MAX_CELL)
    while means.shape[-2:] != (1, 1):
        means, counts = _reduce_cells(backend, Source(means, FLOAT64), counts, _MAX_CELL)
    return means


def _reduce_cells(
    backend: CompiledBackend,
    source: Source,
    weights: Array | None,
    side: int,
    takes_largest: bool = False,
) -> tuple[Array, Array]:
    """Return the weighted mean or the maximum of each square cell, and its valid pixels' weight."""
    *batch, height, width = source.pixels.shape
    shape = (*batch, -(-height // side), -(-width // side))
    summaries, totals = backend.empty(shape, FLOAT64), backend.empty(shape, FLOAT64)
    launch = Launch(backend, "fft_summary", FLOAT64, source.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.source, source)
    if weights is not None:
        launch.read(arguments.weights, Source(weights, FLOAT64))
    launch.point(arguments.summaries, summaries)
    launch.point(arguments.totals, totals)
    scratch = Scratch(backend.limits, FLOAT64.itemsize)
    slots = {name: scratch.plane(side, side) for name in ("values", "shares")}
    arguments.takes_largest = takes_largest
    launch.run(TileLayout((side, side), scratch.size, slots), _WORK_PER_PIXEL)
    return summaries, totals


class _Gains(LinearResponse):
    """The response of a cyclic filter."""

    def __init__(self, cyclic: CyclicFilter) -> None:
        self._cyclic, self.gain, self.origin = cyclic, cyclic.largest_gain, cyclic.origin

    def factors(self, worker: Worker, work_dtype: DType) -> Array:
        return worker.fft_plan(work_dtype).arranged(self._cyclic.gains(work_dtype)[worker.batch])

    def absolute(self) -> Response:
        return _AbsoluteGains(self, self.gain, self.origin)

    def describe(self, launch: Launch, worker: Worker) -> None:
        launch.arguments.total = self._cyclic.total
        launch.arguments.min_support = MIN_SUPPORT * self._cyclic.largest_gain


@dataclass(unsafe_hash=True)
class _AbsoluteGains(Response):
    """The response of |w|, where w is the impulse response of `signed`."""

    signed: _Gains
    gain: float
    origin: object

    def factors(self, worker: Worker, work_dtype: DType) -> Array:
        gains, lengths = worker.factors(self.signed, work_dtype), worker.blocks.lengths
        worker.place(np.full((1,) * len(lengths), 1 / math.prod(lengths), work_dtype))
        impulse = worker.filter_loaded(gains, work_dtype)
        copy_extended(
            worker.backend, in_place(impulse, work_dtype), Target(impulse), view="magnitudes"
        )
        return worker.first_spectrum(work_dtype)
