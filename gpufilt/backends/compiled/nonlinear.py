"""Picks the kernel for each nonlinear primitive."""

import numpy as np

from ..footprints import Bell, Footprint, KeptRanks
from ..images import Source, Target
from ..primitives import nonlinear as nonlinear_primitives
from . import range_windows
from .extrema import extremum
from .processor import CompiledBackend
from .ranks import mean_of_ranks


@nonlinear_primitives.rank.compiled
def _rank(
    backend: CompiledBackend, source: Source, target: Target, footprint: Footprint, rank: int
) -> None:
    if footprint.chosen is None and rank in (0, footprint.count - 1):
        extremum(backend, source, target, footprint, is_maximum=rank > 0)
    else:
        mean_of_ranks(backend, source, target, footprint, KeptRanks.single(rank, footprint.count))


@nonlinear_primitives.trimmed_mean.compiled
def _trimmed_mean(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    footprint: Footprint,
    proportion: float,
) -> None:
    kept = KeptRanks.trimmed(proportion, footprint.count)
    mean_of_ranks(backend, source, target, footprint, kept)


@nonlinear_primitives.bilateral.compiled
def _bilateral(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    bell: Bell,
    contrast: float,
    guide: Source | None,
) -> None:
    range_windows.bilateral(backend, source, target, bell, contrast, guide)


@nonlinear_primitives.coupled_bilateral.compiled
def _coupled_bilateral(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    bell: Bell,
    contrast: float,
    guide: Source | None,
) -> None:
    range_windows.coupled_bilateral(backend, source, target, bell, contrast, guide)


@nonlinear_primitives.dead_zone.compiled
def _dead_zone(
    backend: CompiledBackend, source: Source, target: Target, bell: Bell, width: float
) -> None:
    weights = np.exp(bell.exponents)
    range_windows.run(backend, "deadzone", source, target, bell.footprint, weights, width)


@nonlinear_primitives.lee.compiled
def _lee(
    backend: CompiledBackend, source: Source, target: Target, footprint: Footprint, noise: float
) -> None:
    range_windows.run(backend, "lee", source, target, footprint, np.ones(footprint.shape), noise)
