"""Filters and measures by frequency."""

import math
from collections.abc import Sequence
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from ..images import Array, Border, Source, Target
from ..masks import Weights
from ..primitives import spectral as spectral_primitives
from ..primitives.spectral import TaperedSpectrum
from ..transforms import CyclicFilter, Transform
from . import linear_costs, overlap_save
from .fft_blocks import Block, Worker, blocks_for, for_each_block
from .fourier import FLOAT64, WindowLaunch, copy, is_surely_whole, multiply
from .overlap_save import MaskResponse
from .processor import CompiledBackend
from .tiles import Scratch

_NOTHING_BEYOND = Border("constant", math.nan)
_LARGEST_CELL = 32
_WORK_PER_PIXEL = 32


@spectral_primitives.filter_cyclic.compiled
def _filter_cyclic(
    backend: CompiledBackend, source: Source, target: Target, cyclic: CyclicFilter
) -> None:
    overlap_save.filter_cyclic(backend, source, target, cyclic)


@spectral_primitives.log_spectrum.compiled
def _log_spectrum(backend: CompiledBackend, source: Source, target: Target) -> None:
    mean = _mean(backend, source)
    with closing(_transformed(backend, source, mean)) as transform:
        _amplitudes(backend, transform.spectrum, target, mean)


@spectral_primitives.match_template.compiled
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
        worker.join("fft_match", block, terms).run_with_plane("result")

    is_whole = is_surely_whole(backend, source)
    best = linear_costs.by_transform(backend.geometry, source.pixels.shape, template.shape)
    blocks = blocks_for(best.lengths, template.shape)
    for_each_block(backend, source, target, blocks, work)


@spectral_primitives.tapered_spectrum.compiled
def _tapered_spectrum(
    backend: CompiledBackend, source: Source, taper: Sequence[Weights]
) -> TaperedSpectrum:
    image = backend.empty(source.pixels.shape, source.real)
    copy(backend, source, Target(image), view="valid", taper=taper)
    coverage = _mean(backend, Source(image, source.real))
    with closing(_transformed(backend, source, _mean(backend, source), taper)) as transform:
        _amplitudes(backend, transform.spectrum, Target(image))
        return TaperedSpectrum(transform.spectrum, image, coverage)


@spectral_primitives.cross_correlation.compiled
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


@spectral_primitives.cell_maxima.compiled
def _cell_maxima(backend: CompiledBackend, image: Array, side: int) -> NDArray[np.float64]:
    maxima, _ = _summary(backend, Source(image, FLOAT64), None, side, takes_largest=True)
    return backend.download(maxima)


@spectral_primitives.patch.compiled
def _patch(
    backend: CompiledBackend, image: Array, corner: Sequence[int], side: int
) -> NDArray[np.float64]:
    patch = backend.empty((side, side), FLOAT64)
    copy(backend, Source(image, FLOAT64, Border("wrap")), Target(patch), corner)
    return backend.download(patch)


def _transformed(
    processor: CompiledBackend, source: Source, mean: Array, taper: Sequence[Weights] = ()
) -> Transform:
    lengths = tuple(map(len, taper)) or source.pixels.shape[-2:]
    transform = processor.transform((*source.pixels.shape[:-2], *lengths), 2, source.real)
    source, scale = source._replace(border=_NOTHING_BEYOND), 1 / math.prod(lengths)
    target = Target(transform.values)
    copy(processor, source, target, (0, 0), "values", scale=scale, pivot=mean, taper=taper)
    transform.forward()
    return transform


def _amplitudes(
    processor: CompiledBackend, spectrum: Array, target: Target, mean: Array | None = None
) -> None:
    """With the mean that was taken from the image, their logarithms."""
    launch = WindowLaunch(processor, "fft_amplitude", spectrum.real.dtype, target.pixels.shape)
    launch.point(launch.arguments.spectrum, spectrum)
    launch.write(launch.arguments.target, target)
    if mean is not None:
        launch.point(launch.arguments.mean, mean)
        launch.arguments.takes_logarithm = True
    launch.run_with_plane("values")


def _mean(processor: CompiledBackend, source: Source) -> Array:
    """Of each image's valid pixels, left where the work is."""
    means, counts = _summary(processor, source, None, _LARGEST_CELL)
    while means.shape[-2:] != (1, 1):
        means, counts = _summary(processor, Source(means, FLOAT64), counts, _LARGEST_CELL)
    return means


def _summary(
    processor: CompiledBackend,
    source: Source,
    weights: Array | None,
    side: int,
    takes_largest: bool = False,
) -> tuple[Array, Array]:
    *batch, height, width = source.pixels.shape
    shape = (*batch, -(-height // side), -(-width // side))
    summaries, totals = processor.empty(shape, FLOAT64), processor.empty(shape, FLOAT64)
    launch = WindowLaunch(processor, "fft_summary", FLOAT64, source.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.source, source)
    if weights is not None:
        launch.read(arguments.weights, Source(weights, FLOAT64))
    launch.point(arguments.summaries, summaries)
    launch.point(arguments.totals, totals)
    scratch = Scratch(processor.geometry, FLOAT64.itemsize)
    arguments.values, arguments.shares = scratch.plane(side, side), scratch.plane(side, side)
    arguments.takes_largest = takes_largest
    launch.run((side, side), scratch.size, launch.workers(_WORK_PER_PIXEL))
    return summaries, totals
