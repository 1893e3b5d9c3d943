"""The primitives of edge-preserving filters.

In the formulas, f is the source, p is a pixel, and q runs over the valid pixels of its window.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.footprints import Footprint
from ...core.image import Source, Target

_TINY = 1e-9

MAX_DECIBELS = 150
"""Up to this level, float32 holds the sum of a window's squared intensities."""


class GaussianWindow(NamedTuple):
    """A footprint with a Gaussian weight for each of its cells."""

    footprint: Footprint
    exponents: NDArray[np.float64]
    """The natural logarithms of the weights, in the footprint's shape. The centre's is 0."""

    @classmethod
    def of(
        cls, sigmas: Sequence[float], radii: Sequence[int], is_round: bool = False
    ) -> "GaussianWindow":
        """Build a window from a sigma and a radius for each axis: a box, or else an ellipsoid."""
        offsets = np.ix_(*(np.arange(-radius, radius + 1.0) for radius in radii))

        def squared_distance(units: Sequence[float]) -> NDArray[np.float64]:
            pairs = zip(offsets, units, strict=True)
            return np.asarray(sum((offset / max(unit, _TINY)) ** 2 for offset, unit in pairs))

        cells = squared_distance(radii) <= (1 + _TINY if is_round else np.inf)
        return cls(Footprint.of(cells), -0.5 * squared_distance(sigmas))


class DecibelScale(NamedTuple):
    """A stored value s is the level `s * scale + offset`, and means 10^(level / `per_decade`)."""

    scale: float
    offset: float
    per_decade: int

    @property
    def stored_range(self) -> list[float]:
        """The lowest and the highest stored value whose level is within `MAX_DECIBELS` of 0."""
        return sorted((level - self.offset) / self.scale for level in (-MAX_DECIBELS, MAX_DECIBELS))

    def linear(self, stored: float) -> float:
        """Return the linear value of a stored one, or NaN outside `stored_range`."""
        level = stored * self.scale + self.offset
        return 10 ** (level / self.per_decade) if abs(level) <= MAX_DECIBELS else math.nan


@Primitive
def bilateral(
    backend: Backend,
    source: Source,
    target: Target,
    window: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    """Write the mean of f(q), weighted by distance and by likeness in the guide g.

    The weight is window(q - p) exp(-(g(q) - g(p))^2 / (2 contrast^2)). Without a guide, g is f. A
    pixel that is missing in the guide counts as missing in the source too.
    """


@Primitive
def coupled_bilateral(
    backend: Backend,
    source: Source,
    target: Target,
    window: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    """Filter as `bilateral` does, with (g(q) - g(p))^2 summed over all bands.

    The bands' axis comes just before the window's one or two axes. A band that is missing at
    either pixel adds nothing to the sum.
    """


@Primitive
def dead_zone(
    backend: Backend, source: Source, target: Target, window: GaussianWindow, width: float
) -> None:
    """Write the weighted mean of f(p) - f(q), in which differences of up to `width` count as 0."""


@Primitive
def lee(
    backend: Backend,
    source: Source,
    target: Target,
    footprint: Footprint,
    noise: float,
    zero: float,
) -> None:
    """Apply Lee's filter, for speckle that has the variance `noise` where the mean is `zero` + 1.

    With the window's mean m and variance v, the result is::

        m + max(0, 1 - noise (m - zero)^2 / v) (f(p) - m)
    """


@Primitive
def from_decibels(backend: Backend, source: Source, target: Target, scale: DecibelScale) -> None:
    """Write the linear value of each pixel. It is missing outside the scale's `stored_range`."""


@Primitive
def to_decibels(
    backend: Backend, linear: Source, original: Source, target: Target, scale: DecibelScale
) -> None:
    """Undo `from_decibels`. Where `linear` is missing or not positive, copy `original`."""
