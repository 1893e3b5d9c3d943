"""The spectra of whole images, and their cross-correlation."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing

import numpy as np
from numpy.typing import NDArray

from ....backends.base import temporary_image
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import Scratch, TileLayout
from ....backends.fft import FftPlan
from ....core.dtypes import FLOAT64
from ....core.image import Array, Border, Source, Target
from ....core.masks import Weights
from ...linear.compiled.fft_stages import copy_extended, multiply
from .. import primitives
from ..primitives import TaperedSpectrum

_MISSING_BORDER = Border("constant", math.nan)
_MAX_CELL = 32
_WORK_PER_PIXEL = 32


@primitives.log_spectrum.compiled
def _log_spectrum(backend: CompiledBackend, source: Source, target: Target) -> None:
    mean = _mean(backend, source)
    with closing(_transform(backend, source, mean)) as plan:
        _write_amplitudes(backend, plan.spectrum, target, mean)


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
    with ExitStack() as plans:
        images = (first,) if second is first else (first, second)
        transformed = [
            plans.enter_context(closing(_transform(backend, it, _mean(backend, it), taper)))
            for it in images
        ]
        one, other = transformed[0], transformed[-1]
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
    launch.run_with_planes("values", "reals", "imaginaries")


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
