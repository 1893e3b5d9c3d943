"""The mean and the distribution of the valid pixels of an image that is seen a window at a time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..backends.images import Source
from ..backends.keys import Bins
from ..backends.primitives import pointwise as pointwise_primitives
from ..backends.protocol import Backend
from ..engine.operation import Region
from .percentiles import Counts


@dataclass(frozen=True)
class Mean:
    """0 if no pixel is valid."""

    passes: int = 1
    value: float = 0.0

    def measure(self, backend: Backend, source: Source, core: Region) -> NDArray[np.float64]:
        return np.array(pointwise_primitives.total(backend, source.part(core)))

    def learn(self, total: NDArray[np.float64]) -> "Mean":
        return Mean(0, float(total[0] / max(total[1], 1)))


@dataclass(frozen=True)
class Distribution:
    """A histogram whose crowded bins are split before each further pass."""

    passes: int
    bins: Bins = Bins()  # noqa: RUF009
    counts: Counts | None = None

    def measure(self, backend: Backend, source: Source, core: Region) -> Counts:
        return Counts.of(pointwise_primitives.count_bins(backend, source.part(core), self.bins))

    def learn(self, total: Counts) -> "Distribution":
        if self.passes == 1:
            return Distribution(0, self.bins, total)
        return Distribution(self.passes - 1, self.bins.refined(total.bins, total.counts))

    def shares(self) -> NDArray[np.float64]:
        """For each bin, the share of the pixels that lie in it or below."""
        assert self.counts is not None
        running = self.counts.histograms().cumsum()
        return running / max(int(running[-1]), 1)
