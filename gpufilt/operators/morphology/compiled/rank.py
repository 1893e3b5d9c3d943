"""Launches the kernels of rank filters, which sort small windows and count in large ones."""

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.neighbourhood import Arrangement, NeighbourhoodLaunch, arrange_footprint
from ....backends.compiled.tiles import Shape
from ....core.footprints import Footprint
from ....core.image import Source, Target
from .. import primitives
from ..primitives import KeptRanks, copies_integers
from .extrema import filter_extremum

_SQUARE_MEDIANS: dict[tuple[int, ...], int] = {(1, 3, 3): 3, (1, 5, 5): 5}
_MAX_COUNTED_IN_16_BITS = 2**15 - 1
_WIDE_TILE = (16, 2048)  # a small median is so quick that a CPU notices the start of each row
_WORK_PER_CELL, _NETWORK_WORK_PER_CELL = 16, 2


@primitives.rank.compiled
def _rank(
    backend: CompiledBackend, source: Source, target: Target, footprint: Footprint, rank: int
) -> None:
    if footprint.chosen is None and rank in (0, footprint.count - 1):
        filter_extremum(backend, source, target, footprint, is_maximum=rank > 0)
    else:
        _average_ranks(backend, source, target, footprint, KeptRanks.single(rank, footprint.count))


@primitives.trimmed_mean.compiled
def _trimmed_mean(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    footprint: Footprint,
    proportion: float,
) -> None:
    kept = KeptRanks.trimmed(proportion, footprint.count)
    _average_ranks(backend, source, target, footprint, kept)


def _average_ranks(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    footprint: Footprint,
    kept: KeptRanks,
) -> None:
    """Write the mean of the `kept` ranks of each pixel's window."""
    arrangement = Arrangement.of(target.pixels, footprint.shape)
    source, target = source.viewed(arrangement), target.viewed(arrangement)
    window = arrange_footprint(footprint, arrangement)

    def begin(kernel: str, *preferred: Shape) -> NeighbourhoodLaunch:
        launch = NeighbourhoodLaunch(backend, kernel, source, target)
        launch.choose_tile([window.shape], preferred=() if backend.limits.is_gpu else preferred)
        return launch

    is_small = window.count <= sources.constant("morphology/rank_by_sorting.cu", "MAX_SORTED")
    sorts = is_small and (launch := begin("rank_by_sorting", _WIDE_TILE)).fits
    if not sorts:
        launch = begin("rank_by_counting")
    arguments = launch.arguments
    launch.bind_neighbourhood(arguments.around, source, window)
    launch.write(arguments.target, target)
    arguments.cells, arguments.result = window.count, launch.scratch.plane(*launch.tile)
    if sorts:
        can_use_integers = _plan_sorting(launch, window, kept)
    else:
        can_use_integers = _plan_counting(backend, launch, window, kept)
    arguments.in_integers = can_use_integers and copies_integers(source, target)
    is_network = sorts and arguments.median_side
    launch.start((_NETWORK_WORK_PER_CELL if is_network else _WORK_PER_CELL) * window.count)


def _plan_sorting(launch: NeighbourhoodLaunch, window: Footprint, kept: KeptRanks) -> bool:
    """Set the arguments of `rank_by_sorting`, and return whether it can work in integers."""
    arguments, around, cells = launch.arguments, launch.arguments.around, window.count
    z, y, x = window.cells.nonzero()
    arguments.offsets[:cells] = ((z * around.slice_rows + y) * around.slot.stride + x).tolist()
    arguments.lifts[cells:] = [np.inf] * (len(arguments.lifts) - cells)
    arguments.first_kept, arguments.last_kept = kept.first[-1], kept.last[-1]
    # The first and the last kept rank both rise with the count of valid pixels, so each rank is
    # kept for one range of counts.
    ranks = np.arange(len(arguments.offsets))
    arguments.min_valid[:] = (np.searchsorted(kept.last[1:], ranks) + 1).tolist()
    arguments.max_valid[:] = np.searchsorted(kept.first[1:], ranks, side="right").tolist()
    if window.chosen is None and arguments.first_kept == arguments.last_kept == cells // 2:
        arguments.median_side = _SQUARE_MEDIANS.get(window.shape, 0)
    return bool(arguments.median_side)


def _plan_counting(
    backend: CompiledBackend, launch: NeighbourhoodLaunch, window: Footprint, kept: KeptRanks
) -> bool:
    """Set the arguments of `rank_by_counting`, and return whether it can work in integers."""
    arguments = launch.arguments
    launch.set_spans(arguments.spans, window, arguments.around.slice_rows)
    arguments.kept = launch.address(backend.upload(np.stack(kept, axis=1).astype(np.int32)))
    arguments.averages = bool((kept.first != kept.last).any())
    return not arguments.averages and window.count <= _MAX_COUNTED_IN_16_BITS
