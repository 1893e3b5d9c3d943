"""The local plane that stands in for missing pixels under derivatives and band filters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.image import Border, Source
from ...core.masks import SeparableMask, Weights
from ...core.taps import gaussian_taps

MAX_AXES = 3
"""A filter along more axes than this takes the mean of the valid pixels, as `correlate` does."""
TEMPORARIES = 32
"""The images of working type that a fit holds in float64, if it takes several launches."""

_NARROWEST_SIGMA = 1.0  # a narrower window would give its neighbours too little weight
_WINDOW_IN_SIGMAS = 5


class FitAxis(NamedTuple):
    """How the positions along one axis of a source map onto the places of the plane."""

    margin: int
    size: int
    """The length of the image proper, between the margins."""
    folds: bool
    """Whether a pixel beyond an edge lies at the place of the one that it repeats."""


class PlaneFit(NamedTuple):
    """The weights of a least-squares plane around each pixel."""

    window: SeparableMask
    """It has odd sides, lies within the reach, and sums to 1."""
    reach: tuple[int, ...]
    """How far the filters reach along each axis, in pixels."""
    extended_by: tuple[Border, tuple[int, ...]] | None = None
    """The border rule and the margins, if the source is an image that has been extended already."""

    @classmethod
    def gaussian(cls, sigmas: Sequence[float], reach: Sequence[int]) -> "PlaneFit":
        """Return a fit under a Gaussian window, which is cut off at the reach."""
        widths = (max(sigma, _NARROWEST_SIGMA) for sigma in sigmas)
        taps = (
            gaussian_taps(width, radius=min(math.ceil(_WINDOW_IN_SIGMAS * width), radius))
            for width, radius in zip(widths, reach, strict=True)
        )
        return cls(SeparableMask(taps), tuple(reach))

    @classmethod
    def for_masks(cls, masks: Sequence[SeparableMask]) -> "PlaneFit":
        """Return one fit for all the masks. Along each axis it is as wide as the narrowest."""
        axes = list(zip(*(mask.taps for mask in masks), strict=True))
        sigmas = [
            min((_width(t) for t in lines if len(t) > 1 and t.any()), default=0) for lines in axes
        ]
        return cls.gaussian(sigmas, [max(map(len, lines)) // 2 for lines in axes])

    def border(self, source: Source) -> Border:
        """Return the rule that extends the image proper."""
        return source.border if self.extended_by is None else self.extended_by[0]

    def axes(self, source: Source) -> list[FitAxis]:
        """Describe each filtered axis of the source.

        Folding lets the plane follow a border that mirrors it. A border that wraps folds only if
        the filter spans the axis, since a part of the image does not know how far off the other end
        is.
        """
        mode, ndim = self.border(source).mode, len(self.reach)
        margins = (0,) * ndim if self.extended_by is None else self.extended_by[1]
        sizes = (n - 2 * m for n, m in zip(source.pixels.shape[-ndim:], margins, strict=True))
        return [
            FitAxis(margin, size, reach >= size if mode == "wrap" else mode != "constant")
            for margin, size, reach in zip(margins, sizes, self.reach, strict=True)
        ]


def _width(taps: Weights) -> float:
    """Return the root mean square of the taps' offsets, weighted by their magnitudes."""
    offsets = np.arange(len(taps)) - len(taps) // 2
    return math.sqrt(np.average(offsets**2, weights=np.abs(taps) / np.abs(taps).max()))
