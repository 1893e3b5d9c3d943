"""The primitives of this family as kernel launches."""

import math
from dataclasses import replace

import numpy as np

from ...backends.compiled import sources
from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.neighbourhood import Arrangement, NeighbourhoodLaunch, arranged
from ...core.footprints import Footprint
from ...core.image import Source, Target
from ...core.masks import Weights
from . import primitives
from .primitives import GaussianWindow

_TILE_FOR_PAIRS = (128, 256)
_WORK_PER_CELL = 12


def bilateral(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    bell: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    rule, (exponents, scale) = (
        "bilateral" if guide is None else "guided",
        _in_base_2(bell, contrast),
    )
    run(backend, rule, source, target, bell.footprint, exponents, scale, guide)


def run(
    backend: CompiledBackend,
    rule: str,
    source: Source,
    target: Target,
    footprint: Footprint,
    weights: Weights,
    parameter: float,
    guide: Source | None = None,
) -> None:
    """kernels/denoising/range_filter.cuh says what each rule makes of the weights and the parameter."""
    arrangement = Arrangement.of(target.pixels, footprint.shape)
    source, target = source.viewed(arrangement), target.viewed(arrangement)
    window = arranged(footprint, arrangement)
    launch = NeighbourhoodLaunch(backend, "range_window", source, target)
    arguments = launch.arguments
    sums_pairs = rule in ("bilateral", "guided") and _pays_to_sum_pairs(backend, window)
    windows = [window.shape] * (1 if guide is None else 2)
    launch.choose_tile(windows, preferred=[_TILE_FOR_PAIRS] * sums_pairs)
    launch.bind_neighbourhood(arguments.around, source, window)
    if guide is not None:
        launch.bind_neighbourhood(arguments.guide, guide.viewed(arrangement), window)
    launch.write(arguments.target, target)
    launch.set_spans(arguments.spans, window, arguments.around.slice_rows)
    arguments.rule, arguments.parameter = sources.enum("RangeRule")[rule], parameter
    weights = arrangement.of_window(weights)
    listed = [weights[window.cells]]
    if sums_pairs and launch.fits:
        below = window.cells[:, window.centre[1] + 1 :].swapaxes(1, 2)
        launch.set_spans(arguments.below, Footprint.of(below), 0)
        listed.append(weights[:, window.centre[1] + 1 :].swapaxes(1, 2)[below])
        arguments.sums = launch.scratch.plane(*launch.covered(window.shape))
        arguments.totals = launch.scratch.plane(*launch.covered(window.shape))
    launch.set_weights(arguments.weights, np.concatenate(listed))
    arguments.cells, arguments.result = window.count, launch.scratch.plane(*launch.tile)
    launch.start(_WORK_PER_CELL * window.count)


def coupled_bilateral(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    bell: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    arrangement = Arrangement.with_bands(target.pixels, len(bell.footprint.shape))
    source, target = source.viewed(arrangement), target.viewed(arrangement)
    guiding = source if guide is None else guide.viewed(arrangement)
    window, (exponents, scale) = arranged(bell.footprint, arrangement), _in_base_2(bell, contrast)
    depth, at_once = (
        source.pixels.shape[-3],
        sources.constant("denoising/coupled_bilateral.cu", "BANDS_AT_ONCE"),
    )

    def over(bands: int) -> Footprint:
        return replace(window, shape=(bands, *window.shape[1:]), chosen=None)

    for first in range(0, depth, at_once):
        bands = range(depth)[first : first + at_once]
        targets = [target.part(np.s_[..., band : band + 1, :, :]) for band in bands]
        launch = NeighbourhoodLaunch(backend, "coupled_bilateral", source, targets[0])
        arguments = launch.arguments
        own = [] if guide is None else [over(len(bands)).shape]
        launch.choose_tile([over(depth).shape, *own], results=len(bands))
        launch.bind_neighbourhood(arguments.guide, guiding, over(depth))
        if guide is not None:
            values = source.part(np.s_[..., first : bands.stop, :, :])
            launch.bind_neighbourhood(arguments.around, values, over(len(bands)))
        for index, one in enumerate(targets):
            launch.write(arguments.targets[index], one)
            arguments.results[index] = launch.scratch.plane(*launch.tile)
        launch.set_spans(arguments.spans, window, arguments.guide.slice_rows)
        launch.set_weights(arguments.weights, arrangement.of_window(exponents)[window.cells])
        arguments.is_guided, arguments.scale = guide is not None, scale
        arguments.first_band, arguments.bands = first, len(bands)
        launch.start(_WORK_PER_CELL * window.count * len(bands))


def _pays_to_sum_pairs(backend: CompiledBackend, window: Footprint) -> bool:
    """Pairs of which one pixel lies outside the tile save nothing."""
    depth, height, _ = window.shape
    return not backend.limits.is_gpu and depth == 1 and 1 < height <= _TILE_FOR_PAIRS[0]


def _in_base_2(bell: GaussianWindow, contrast: float) -> tuple[Weights, float]:
    """The spatial exponents, and the factor on a difference whose square lowers them."""
    return bell.exponents / math.log(2), 1 / (contrast * math.sqrt(2 * math.log(2)))


@primitives.bilateral.compiled
def _bilateral(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    bell: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    bilateral(backend, source, target, bell, contrast, guide)


@primitives.coupled_bilateral.compiled
def _coupled_bilateral(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    bell: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    coupled_bilateral(backend, source, target, bell, contrast, guide)


@primitives.dead_zone.compiled
def _dead_zone(
    backend: CompiledBackend, source: Source, target: Target, bell: GaussianWindow, width: float
) -> None:
    weights = np.exp(bell.exponents)
    run(backend, "deadzone", source, target, bell.footprint, weights, width)


@primitives.lee.compiled
def _lee(
    backend: CompiledBackend, source: Source, target: Target, footprint: Footprint, noise: float
) -> None:
    run(backend, "lee", source, target, footprint, np.ones(footprint.shape), noise)
