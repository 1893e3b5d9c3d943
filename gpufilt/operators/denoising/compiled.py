"""The primitives of this family as kernel launches."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...backends.base import temporary_image
from ...backends.compiled import sources
from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.launch import Launch
from ...backends.compiled.neighbourhood import Arrangement, NeighbourhoodLaunch, arrange_footprint
from ...backends.compiled.tiles import Shape
from ...core.footprints import Footprint
from ...core.image import Source, Target
from ...core.masks import SeparableMask, Weights
from ...core.taps import box_taps
from ..linear.primitives import correlate_separable
from ..pointwise import formulas
from ..pointwise.primitives import evaluate
from . import primitives
from .primitives import DecibelScale, GaussianWindow

_WORK_PER_CELL = 12
_MIN_CELLS_FOR_PAIRS = 10
_MAX_ROWS_FOR_PAIRS = 128

# Lee's filter sums windows of up to so many cells one by one, and takes box filters for others.
_MAX_LEE_CELLS = 100
# Box filters give a variance to within the rounding of the squared mean, which must be far less.
_LEAST_NOISE_FOR_BOXES = 1e-3


@primitives.bilateral.compiled
def _bilateral(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    window: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    rule = "bilateral" if guide is None else "guided"
    exponents, scale = _convert_to_base_2(window, contrast)
    _apply_range_rule(backend, rule, source, target, window.footprint, exponents, scale, guide)


@primitives.coupled_bilateral.compiled
def _coupled_bilateral(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    window: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    arrangement = Arrangement.with_bands(target.pixels, len(window.footprint.shape))
    source, target = source.viewed(arrangement), target.viewed(arrangement)
    guiding = source if guide is None else guide.viewed(arrangement)
    arranged = arrange_footprint(window.footprint, arrangement)
    exponents, scale = _convert_to_base_2(window, contrast)
    depth = source.pixels.shape[-3]
    at_once = sources.constant("denoising/coupled_bilateral.cu", "BANDS_AT_ONCE")

    def across_bands(bands: int) -> Footprint:
        return replace(arranged, shape=(bands, *arranged.shape[1:]), chosen=None)

    for first in range(0, depth, at_once):
        bands = range(depth)[first : first + at_once]
        targets = [target.part(np.s_[..., band : band + 1, :, :]) for band in bands]
        launch = NeighbourhoodLaunch(backend, "coupled_bilateral", source, targets[0])
        arguments = launch.arguments
        own = [] if guide is None else [across_bands(len(bands)).shape]
        launch.choose_tile([across_bands(depth).shape, *own], results=len(bands))
        launch.bind_neighbourhood(arguments.guide, guiding, across_bands(depth))
        if guide is not None:
            values = source.part(np.s_[..., first : bands.stop, :, :])
            launch.bind_neighbourhood(arguments.around, values, across_bands(len(bands)))
        launch.write_all(arguments.targets, targets)
        for index in range(len(bands)):
            arguments.results[index] = launch.scratch.plane(*launch.tile)
        launch.set_spans(arguments.spans, arranged, arguments.guide.slice_rows)
        launch.set_weights(arguments.weights, arrangement.of_window(exponents)[arranged.cells])
        arguments.is_guided, arguments.scale = guide is not None, scale
        arguments.first_band, arguments.bands = first, len(bands)
        launch.start(_WORK_PER_CELL * arranged.count * len(bands))


@primitives.dead_zone.compiled
def _dead_zone(
    backend: CompiledBackend, source: Source, target: Target, window: GaussianWindow, width: float
) -> None:
    weights = np.exp(window.exponents)
    _apply_range_rule(backend, "deadzone", source, target, window.footprint, weights, width)


@primitives.lee.compiled
def _lee(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    footprint: Footprint,
    noise: float,
    zero: float,
) -> None:
    if footprint.count <= _MAX_LEE_CELLS or noise < _LEAST_NOISE_FOR_BOXES:
        weights = np.ones(footprint.shape)
        _apply_range_rule(backend, "lee", source, target, footprint, weights, noise, zero=zero)
    elif zero:
        (shifted, signal), (filtered, result) = (temporary_image(backend, source) for _ in range(2))
        evaluate(backend, formulas.difference, source, shifted, zero)
        signal = signal._replace(border=source.border._replace(cval=source.border.cval - zero))
        _lee_by_boxes(backend, signal, filtered, footprint, noise)
        evaluate(backend, formulas.difference, result, target, -zero)
    else:
        _lee_by_boxes(backend, source, target, footprint, noise)


def _lee_by_boxes(
    backend: CompiledBackend, source: Source, target: Target, box: Footprint, noise: float
) -> None:
    """Take each window's variance from two box filters, whose cost hardly depends on its size."""
    mask, border = _box_mask(box.shape), source.border
    first, squares = temporary_image(backend, source)
    second, mean_squares = temporary_image(backend, source)
    evaluate(backend, formulas.squared, source, first)
    outside = min(border.cval * border.cval, float(np.finfo(source.work_dtype).max))
    squares = squares._replace(border=border._replace(cval=outside))
    correlate_separable(backend, squares, second, mask, method="direct")
    correlate_separable(backend, source, first, mask, method="direct")
    means = squares  # in the same memory
    evaluate(backend, formulas.despeckled, source, target, means, mean_squares, noise)


@lru_cache(maxsize=16)
def _box_mask(shape: tuple[int, ...]) -> SeparableMask:
    return SeparableMask(map(box_taps, shape))


@primitives.from_decibels.compiled
def _from_decibels(
    backend: CompiledBackend, source: Source, target: Target, scale: DecibelScale
) -> None:
    _prepare_decibels(backend, source, target, scale).run_with_planes("values")


@primitives.to_decibels.compiled
def _to_decibels(
    backend: CompiledBackend, linear: Source, original: Source, target: Target, scale: DecibelScale
) -> None:
    launch = _prepare_decibels(backend, original, target, scale)
    launch.read(launch.arguments.linear, linear)
    launch.run_with_planes("values", "filtered")


def _prepare_decibels(
    backend: CompiledBackend, stored: Source, target: Target, scale: DecibelScale
) -> Launch:
    shape = stored.pixels.shape
    launch = Launch(backend, "decibels", stored.work_dtype, shape, min(len(shape), 2))
    arguments, per_decibel = launch.arguments, math.log(10) / scale.per_decade
    launch.read(arguments.stored, stored)
    launch.write(arguments.target, target)
    arguments.gain, arguments.bias = scale.scale * per_decibel, scale.offset * per_decibel
    arguments.lowest, arguments.highest = scale.stored_range
    return launch


def _apply_range_rule(
    backend: CompiledBackend,
    rule: str,
    source: Source,
    target: Target,
    footprint: Footprint,
    weights: Weights,
    parameter: float,
    guide: Source | None = None,
    zero: float = 0,
) -> None:
    """Launch kernels/denoising/range_filter.cu with one of its rules.

    range_filter.cuh says what each rule makes of the weights and of the parameter.
    """
    arrangement = Arrangement.of(target.pixels, footprint.shape)
    source, target = source.viewed(arrangement), target.viewed(arrangement)
    arranged = arrange_footprint(footprint, arrangement)
    launch = NeighbourhoodLaunch(backend, "range_window", source, target)
    arguments = launch.arguments
    sums_pairs = rule in ("bilateral", "guided") and _pays_to_sum_pairs(backend, arranged)
    windows = [arranged.shape] * (1 if guide is None else 2)
    launch.choose_tile(windows, preferred=[_tile_for_pairs(arranged)] * sums_pairs)
    launch.bind_neighbourhood(arguments.around, source, arranged)
    if guide is not None:
        launch.bind_neighbourhood(arguments.guide, guide.viewed(arrangement), arranged)
    launch.write(arguments.target, target)
    launch.set_spans(arguments.spans, arranged, arguments.around.slice_rows)
    arguments.rule, arguments.parameter = sources.enum("RangeRule")[rule], parameter
    arguments.zero = zero
    weights = arrangement.of_window(weights)
    listed = [weights[arranged.cells]]
    if sums_pairs and launch.fits:
        below = arranged.cells[:, arranged.centre[1] + 1 :].swapaxes(1, 2)
        launch.set_spans(arguments.below, Footprint.of(below), 0)
        listed.append(weights[:, arranged.centre[1] + 1 :].swapaxes(1, 2)[below])
        arguments.sums = launch.place_neighbourhood(arranged.shape)
        arguments.totals = launch.place_neighbourhood(arranged.shape)
    launch.set_weights(arguments.weights, np.concatenate(listed))
    arguments.cells, arguments.result = arranged.count, launch.scratch.plane(*launch.tile)
    launch.start(_WORK_PER_CELL * arranged.count)


def _pays_to_sum_pairs(backend: CompiledBackend, window: Footprint) -> bool:
    """Return whether to compute each weight once for both pixels of a pair.

    Only a CPU can. A pair with one pixel outside the tile saves nothing, so the window must be no
    taller than the tile. The smallest windows save less than the planes of sums cost.
    """
    depth, height, _ = window.shape
    is_suited = window.count >= _MIN_CELLS_FOR_PAIRS and 1 < height <= _MAX_ROWS_FOR_PAIRS
    return not backend.limits.is_gpu and depth == 1 and is_suited


def _tile_for_pairs(window: Footprint) -> Shape:
    """Return a tile that is tall beside the window, and small enough to stay in the cache."""
    return min(max(8 * window.shape[1], 32), _MAX_ROWS_FOR_PAIRS), 256


def _convert_to_base_2(window: GaussianWindow, contrast: float) -> tuple[Weights, float]:
    """Return exponents e and a scale s that give a difference d the weight 2^(e - (s d)^2)."""
    return window.exponents / math.log(2), 1 / (contrast * math.sqrt(2 * math.log(2)))
