"""Reductions over the valid pixels of an image: exact percentiles, the mean and the histogram.

Each sees the image one window at a time, in one or more passes.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...core.image import Source
from ...engine.operation import Placement, Region
from . import primitives
from .radix import BIN_BITS, BINS, AdaptiveBins, RadixKeys


@dataclass(frozen=True)
class Counts:
    """Histograms that are stored without their empty bins, since a batch may hold thousands."""

    shape: tuple[int, ...]
    bins: NDArray[np.int32]
    counts: NDArray[np.int64]

    @classmethod
    def of(cls, histograms: NDArray[np.int64]) -> "Counts":
        bins = np.flatnonzero(histograms != 0).astype(np.int32)
        return cls(histograms.shape, bins, histograms.ravel()[bins])

    def histograms(self) -> NDArray[np.int64]:
        """Return the histograms with their empty bins."""
        histograms = np.zeros(self.shape, np.int64)
        histograms.ravel()[self.bins] = self.counts
        return histograms

    def __add__(self, other: "Counts") -> "Counts":
        return Counts.of(self.histograms() + other.histograms())


@dataclass(frozen=True)
class Percentiles:
    """Exact percentiles by radix selection: each pass finds 16 more bits of the sought pixels.

    A percentile is interpolated between two pixels, as in `numpy.percentile`.
    """

    wanted: tuple[float, ...]
    """One or two percentiles, from 0 to 100."""
    keys: RadixKeys
    known_bits: int = 0
    valid: int = 0
    sought: tuple[tuple[int, int], ...] = ()
    """For each sought pixel, the smallest key that it may have, and its rank from that key on."""
    beyond: tuple[int, int] = (0, 0)
    """After the last pass, how many pixels are below all the sought ones, and how many above."""

    @property
    def passes(self) -> int:
        return (self.keys.bits - self.known_bits) // BIN_BITS

    def partial(
        self, backend: Backend, source: Source, core: Region, placement: Placement
    ) -> Counts:
        return Counts.of(
            primitives.histogram(backend, source.part(core), self._first_keys, self._shift)
        )

    def update(self, total: Counts) -> "Percentiles":
        """Narrow each sought pixel down to the bin that holds its rank."""
        reduction = self if self.known_bits else self._with_ranks(int(total.counts.sum()))
        before, sought = np.concatenate(([0], total.counts)).cumsum(), []
        ties = 0
        for first, rank in reduction.sought if reduction.valid else ():
            first_bin = np.int32(self._first_keys.index(first) * BINS)
            rank += int(before[total.bins.searchsorted(first_bin)])  # the rank among all ranges
            place = min(int(before.searchsorted(rank, side="right")), len(total.bins)) - 1
            found = int(total.bins[place] - first_bin)
            sought.append((first + (found << self._shift), rank - int(before[place])))
            ties = int(total.counts[place])
        reduction = replace(reduction, known_bits=self.known_bits + BIN_BITS, sought=tuple(sought))
        return reduction._with_beyond(ties) if sought else reduction

    def values(self) -> tuple[float, ...]:
        """Return the percentiles after the last pass, or zeros if no pixel is valid."""
        if not self.valid:
            return (0.0,) * len(self.wanted)
        keys = np.array([key for key, _ in self.sought], np.uint64)
        below, above = self.keys.to_values(keys).reshape(2, -1) / 2  # no difference overflows
        return tuple((2 * (below + (above - below) * (self._places(self.valid) % 1))).tolist())

    def _with_ranks(self, valid: int) -> "Percentiles":
        """Start to seek the pixels just below and just above each percentile."""
        places = self._places(valid)
        ranks = (*np.floor(places), *np.ceil(places))
        return replace(self, valid=valid, sought=tuple((0, int(rank)) for rank in ranks))

    def _with_beyond(self, ties: int) -> "Percentiles":
        """Count the pixels beyond the sought ones, the last of which is in a bin of `ties`."""
        places = self._places(self.valid)
        below = math.floor(places[0]) - self.sought[0][1]
        up_to_last = math.ceil(places[-1]) - self.sought[-1][1] + ties
        return replace(self, beyond=(below, self.valid - up_to_last))

    def _places(self, valid: int) -> NDArray[np.float64]:
        """Return the fractional rank of each percentile among `valid` pixels."""
        return np.array(self.wanted) / 100 * max(valid - 1, 0)

    @property
    def _first_keys(self) -> list[int]:
        return sorted({first for first, _ in self.sought}) or [0]

    @property
    def _shift(self) -> int:
        return self.keys.bits - self.known_bits - BIN_BITS


@dataclass(frozen=True)
class Mean:
    """The mean of the valid pixels, or 0 if there are none."""

    passes: int = 1
    value: float = 0.0

    def partial(
        self, backend: Backend, source: Source, core: Region, placement: Placement
    ) -> NDArray[np.float64]:
        return np.array(primitives.total(backend, source.part(core)))

    def update(self, total: NDArray[np.float64]) -> "Mean":
        return Mean(0, float(total[0] / max(total[1], 1)))


@dataclass(frozen=True)
class Distribution:
    """A histogram whose crowded bins are split before each further pass."""

    passes: int
    bins: AdaptiveBins = AdaptiveBins()  # noqa: RUF009
    counts: Counts | None = None

    def partial(
        self, backend: Backend, source: Source, core: Region, placement: Placement
    ) -> Counts:
        return Counts.of(primitives.count_bins(backend, source.part(core), self.bins))

    def update(self, total: Counts) -> "Distribution":
        if self.passes == 1:
            return Distribution(0, self.bins, total)
        return Distribution(self.passes - 1, self.bins.refined(total.bins, total.counts))

    def histogram(self) -> NDArray[np.int64]:
        """Return the number of pixels in each bin, after the last pass."""
        assert self.counts is not None
        return self.counts.histograms()
