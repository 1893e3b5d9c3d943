"""Filters and measures by frequency."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.launch import Launch
from ...backends.compiled.tiles import Scratch
from ...backends.fft import MIN_SUPPORT, FftPlan
from ...core.dtypes import FLOAT64
from ...core.image import Array, Border, DType, Source, Target
from ...core.masks import Weights
from ..linear.compiled import costs
from ..linear.compiled.fft_blocks import Block, Blocks, Response, Worker, blocks_for, for_each_block
from ..linear.compiled.fft_stages import copy_extended, is_surely_all_valid, multiply
from ..linear.compiled.overlap_save import (
    LinearResponse,
    MaskResponse,
    correlate_view,
    filter_around_missing,
)
from . import primitives
from .primitives import CyclicFilter, TaperedSpectrum

_NOTHING_BEYOND = Border("constant", math.nan)
_LARGEST_CELL = 32
_WORK_PER_PIXEL = 32


@primitives.filter_cyclic.compiled
def _filter_cyclic(
    backend: CompiledBackend, source: Source, target: Target, cyclic: CyclicFilter
) -> None:
    filter_cyclic(backend, source, target, cyclic)


@primitives.log_spectrum.compiled
def _log_spectrum(backend: CompiledBackend, source: Source, target: Target) -> None:
    mean = _mean(backend, source)
    with closing(_transformed(backend, source, mean)) as transform:
        _amplitudes(backend, transform.spectrum, target, mean)


@primitives.match_template.compiled
def _match_template(
    backend: CompiledBackend, source: Source, target: Target, template: Weights
) -> None:
    pattern, window = MaskResponse(template), MaskResponse(np.ones_like(template))

    def work(worker: Worker, block: Block) -> None:
        # Squares of the pixels themselves would drown faint detail on a large offset.
        sizes = zip(block.start, block.target.pixels.shape[-2:], strict=True)
        core = block.source.part((..., *(slice(at, at + size) for at, size in sizes)))
        pivot = _mean(backend, core)
        terms = {
            "sum": worker.term(block, "values", window, pivot=pivot),
            "squares": worker.term(block, "squares", window, pivot=pivot),
            "products": worker.term(block, "values", pattern, pivot=pivot),
        }
        if is_whole:
            terms["count"] = backend.upload(np.array(float(template.size)))
            terms["template_sum"] = backend.upload(np.array(0.0))
        else:
            terms["count"] = worker.term(block, "valid", window)
            terms["template_sum"] = worker.term(block, "valid", pattern)
        worker.join("fft_match", block, terms).run_with_planes("result")

    is_whole = is_surely_all_valid(backend, source)
    best = costs.by_transform(backend.limits, source.pixels.shape, template.shape)
    blocks = blocks_for(best.lengths, template.shape)
    for_each_block(backend, source, target, blocks, work)


@primitives.tapered_spectrum.compiled
def _tapered_spectrum(
    backend: CompiledBackend, source: Source, taper: Sequence[Weights]
) -> TaperedSpectrum:
    image = backend.empty(source.pixels.shape, source.work_dtype)
    copy_extended(backend, source, Target(image), view="valid", taper=taper)
    coverage = _mean(backend, Source(image, source.work_dtype))
    with closing(_transformed(backend, source, _mean(backend, source), taper)) as transform:
        _amplitudes(backend, transform.spectrum, Target(image))
        return TaperedSpectrum(transform.spectrum, image, coverage)


@primitives.cross_correlation.compiled
def _cross_correlation(
    backend: CompiledBackend, first: Source, second: Source, taper: Sequence[Weights], whitens: bool
) -> Array:
    with (
        closing(_transformed(backend, first, _mean(backend, first), taper)) as one,
        closing(_transformed(backend, second, _mean(backend, second), taper)) as other,
    ):
        multiply(backend, other.spectrum, one.spectrum, "phase" if whitens else "conjugate")
        other.backward()
        return other.values


@primitives.cell_maxima.compiled
def _cell_maxima(backend: CompiledBackend, image: Array, side: int) -> NDArray[np.float64]:
    maxima, _ = _summary(backend, Source(image, FLOAT64), None, side, takes_largest=True)
    return backend.download(maxima)


@primitives.patch.compiled
def _patch(
    backend: CompiledBackend, image: Array, corner: Sequence[int], side: int
) -> NDArray[np.float64]:
    patch = backend.empty((side, side), FLOAT64)
    copy_extended(backend, Source(image, FLOAT64, Border("wrap")), Target(patch), corner)
    return backend.download(patch)


def _transformed(
    backend: CompiledBackend, source: Source, mean: Array, taper: Sequence[Weights] = ()
) -> FftPlan:
    lengths = tuple(map(len, taper)) or source.pixels.shape[-2:]
    transform = backend.plan_fft((*source.pixels.shape[:-2], *lengths), 2, source.work_dtype)
    source, scale = source._replace(border=_NOTHING_BEYOND), 1 / math.prod(lengths)
    target = Target(transform.values)
    copy_extended(backend, source, target, (0, 0), "values", scale=scale, pivot=mean, taper=taper)
    transform.forward()
    return transform


def _amplitudes(
    backend: CompiledBackend, spectrum: Array, target: Target, mean: Array | None = None
) -> None:
    """With the mean that was taken from the image, their logarithms."""
    launch = Launch(backend, "fft_amplitude", spectrum.real.dtype, target.pixels.shape)
    launch.point(launch.arguments.spectrum, spectrum)
    launch.write(launch.arguments.target, target)
    if mean is not None:
        launch.point(launch.arguments.mean, mean)
        launch.arguments.takes_logarithm = True
    launch.run_with_planes("values")


def _mean(backend: CompiledBackend, source: Source) -> Array:
    """Of each image's valid pixels, left where the work is."""
    means, counts = _summary(backend, source, None, _LARGEST_CELL)
    while means.shape[-2:] != (1, 1):
        means, counts = _summary(backend, Source(means, FLOAT64), counts, _LARGEST_CELL)
    return means


def _summary(
    backend: CompiledBackend,
    source: Source,
    weights: Array | None,
    side: int,
    takes_largest: bool = False,
) -> tuple[Array, Array]:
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
    arguments.values, arguments.shares = scratch.plane(side, side), scratch.plane(side, side)
    arguments.takes_largest = takes_largest
    launch.run_tiles((side, side), scratch.size, launch.workers(_WORK_PER_PIXEL))
    return summaries, totals


class _Gains(LinearResponse):
    def __init__(self, cyclic: CyclicFilter) -> None:
        self._cyclic = cyclic

    def factors(self, worker: Worker, work_dtype: DType) -> Array:
        gains = self._cyclic.gains(work_dtype)
        self._total = gains.flat[0].real
        return worker.transform(work_dtype).arranged(gains[worker.batch])

    def absolute(self) -> Response:
        return _AbsoluteGains(self)

    def describe(self, launch: Launch, worker: Worker) -> None:
        launch.arguments.total = self._total
        launch.arguments.min_support = MIN_SUPPORT * self._cyclic.largest_gain


@dataclass(frozen=True)
class _AbsoluteGains(Response):
    signed: _Gains

    def factors(self, worker: Worker, work_dtype: DType) -> Array:
        gains, lengths = worker.factors(self.signed, work_dtype), worker.blocks.lengths
        worker.place(np.full((1,) * len(lengths), 1 / math.prod(lengths), work_dtype))
        impulse = worker.filtered(gains, work_dtype)
        copy_extended(
            worker.backend, Source(impulse, work_dtype), Target(impulse), view="magnitudes"
        )
        return worker.kept_spectrum(work_dtype)


def filter_cyclic(
    backend: CompiledBackend, source: Source, target: Target, cyclic: CyclicFilter
) -> None:
    image = source.pixels.shape[-len(cyclic.lengths) :]
    margins = tuple((a - b + 1) // 2 for a, b in zip(cyclic.lengths, image, strict=True))
    blocks, response = Blocks(cyclic.lengths, image, margins, margins), _Gains(cyclic)
    if is_surely_all_valid(backend, source):
        correlate_view(backend, source, target, response, blocks)
    else:
        for_each_block(
            backend, source, target, blocks, partial(filter_around_missing, response=response)
        )
