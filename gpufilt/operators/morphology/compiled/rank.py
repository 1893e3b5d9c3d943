"""Chooses among the kernels of rank filters, and launches them."""

from typing import NamedTuple

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.flags import may_be_raised, new_flag
from ....backends.compiled.neighbourhood import Arrangement, NeighbourhoodLaunch, arrange_footprint
from ....core.footprints import Footprint
from ....core.image import Source, Target
from .. import primitives
from ..primitives import KeptRanks, copies_integers
from .chords import filter_chords
from .extrema import filter_extremum
from .ordinals import plan_ordinals, start_ordinals

_MAX_COUNTED_IN_16_BITS = 2**15 - 1
_WIDE_TILE = (16, 2048)  # a small median is so quick that a CPU notices the start of each row
_WORK_PER_CELL, _NETWORK_WORK_PER_CELL = 16, 2
# Bisection's work for each cell of a window: in 16-bit lanes, and else in the working type.
_COUNTING_WORK = {True: 20, False: 60}


@primitives.rank.compiled
def _rank(
    backend: CompiledBackend, source: Source, target: Target, footprint: Footprint, rank: int
) -> None:
    if rank in (0, footprint.count - 1):
        take_extremum = filter_extremum if footprint.chosen is None else filter_chords
        take_extremum(backend, source, target, footprint, is_maximum=rank > 0)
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
    spanned = sum(size > 1 for size in footprint.shape)

    def arranged(room: int) -> _Ranking:
        arrangement = Arrangement.of(target.pixels, footprint.shape, room)
        images = source.viewed(arrangement), target.viewed(arrangement)
        return _Ranking(backend, *images, arrange_footprint(footprint, arrangement), kept)

    # Only ordinals gain from having a window lie in a tile's own two axes.
    ranking = arranged(3)
    if not ranking.by_sorting() and not arranged(max(spanned, 2)).by_ordinals():
        ranking.by_counting()


class _Ranking(NamedTuple):
    """A rank filter whose images and window have a kernel's axes.

    Each method runs it in one way. Those that return a bool may decline.
    """

    backend: CompiledBackend
    source: Source
    target: Target
    window: Footprint
    kept: KeptRanks

    def by_sorting(self) -> bool:
        window, kept, cells = self.window, self.kept, self.window.count
        if cells > sources.constant("morphology/rank_by_sorting.cu", "MAX_SORTED"):
            return False
        launch = self._begin_tiled("rank_by_sorting", _WIDE_TILE)
        if not launch.fits:
            return False
        self._bind(launch)
        arguments, around = launch.arguments, launch.arguments.around
        z, y, x = window.cells.nonzero()
        arguments.cells = cells
        arguments.offsets[:cells] = ((z * around.slice_rows + y) * around.slot.stride + x).tolist()
        arguments.lifts[cells:] = [np.inf] * (len(arguments.lifts) - cells)
        arguments.first_kept, arguments.last_kept = kept.first[-1], kept.last[-1]
        # The first and the last kept rank both rise with the count of valid pixels, so each rank is
        # kept for one range of counts.
        ranks = np.arange(len(arguments.offsets))
        arguments.min_valid[:] = (np.searchsorted(kept.last[1:], ranks) + 1).tolist()
        arguments.max_valid[:] = np.searchsorted(kept.first[1:], ranks, side="right").tolist()
        if is_network := self._is_square_median(3, 5):
            arguments.median_side = window.shape[-1]
            arguments.in_integers = copies_integers(self.source, self.target)
        launch.start((_NETWORK_WORK_PER_CELL if is_network else _WORK_PER_CELL) * cells)
        return True

    def by_ordinals(self) -> bool:
        """It declines if counting is less work. Networks go first where they apply."""
        backend, source, window = self.backend, self.source, self.window
        is_merged = source.work_dtype == np.float32 and self._is_square_median(7, 9)
        plan = plan_ordinals(backend.limits, source, window, self.kept.averages)
        if plan is None or (plan.work_per_pixel > self._counting_work and not is_merged):
            return False
        if not (is_merged and self._by_merging()):
            launch = self._begin("rank_by_ordinals")
            self._set_kept(launch)
            launch.arguments.only_at_holes = is_merged
            start_ordinals(backend, launch, source, window, plan)
        return True

    def by_counting(self) -> None:
        launch = self._begin_tiled("rank_by_counting")
        self._bind(launch)
        self._set_kept(launch)
        arguments = launch.arguments
        launch.set_spans(arguments.spans, self.window, arguments.around.slice_rows)
        arguments.in_integers = self._counts_in_integers
        launch.start(self._counting_work)

    def _by_merging(self) -> bool:
        """It finishes only the tiles without missing pixels, and returns whether that was all."""
        launch = self._begin_tiled("median_by_merging")
        self._bind(launch)
        launch.arguments.in_integers = copies_integers(self.source, self.target)
        flag = new_flag(self.backend) if self.source.may_have_missing else None
        if flag is not None:
            launch.arguments.missing_found = launch.address(flag)
        launch.start(_NETWORK_WORK_PER_CELL * self.window.count)
        return flag is None or not may_be_raised(self.backend, flag)

    def _is_square_median(self, *sides: int) -> bool:
        window, kept = self.window, self.kept
        is_square = window.chosen is None and window.shape in [(1, side, side) for side in sides]
        return is_square and bool(kept.first[-1] == kept.last[-1] == window.count // 2)

    @property
    def _counts_in_integers(self) -> bool:
        is_short = not self.kept.averages and self.window.count <= _MAX_COUNTED_IN_16_BITS
        return is_short and copies_integers(self.source, self.target)

    @property
    def _counting_work(self) -> int:
        has_short_lanes = self._counts_in_integers and not self.backend.limits.is_gpu
        return _COUNTING_WORK[has_short_lanes] * self.window.count * (1 + self.kept.averages)

    def _begin(self, kernel: str) -> NeighbourhoodLaunch:
        launch = NeighbourhoodLaunch(self.backend, kernel, self.source, self.target)
        launch.write(launch.arguments.target, self.target)
        return launch

    def _begin_tiled(self, kernel: str, *cpu_tiles: tuple[int, int]) -> NeighbourhoodLaunch:
        launch = self._begin(kernel)
        preferred = () if self.backend.limits.is_gpu else cpu_tiles
        launch.choose_tile([self.window.shape], preferred=preferred)
        return launch

    def _bind(self, launch: NeighbourhoodLaunch) -> None:
        launch.bind_neighbourhood(launch.arguments.around, self.source, self.window)
        launch.arguments.result = launch.scratch.plane(*launch.tile)

    def _set_kept(self, launch: NeighbourhoodLaunch) -> None:
        table = np.stack(self.kept, axis=1).astype(np.int32)
        launch.arguments.kept = launch.address(self.backend.upload(table))
        launch.arguments.cells, launch.arguments.averages = self.window.count, self.kept.averages
