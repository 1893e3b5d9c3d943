"""What each primitive of this family computes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.footprints import Footprint
from ...core.image import Source, Target

_TINY = 1e-9


class GaussianWindow(NamedTuple):
    """A Gaussian window."""

    footprint: Footprint
    exponents: NDArray[np.float64]
    """The natural logarithms of the weights, in the footprint's shape. The centre's is 0."""

    @classmethod
    def of(
        cls, sigmas: Sequence[float], radii: Sequence[int], is_round: bool = False
    ) -> "GaussianWindow":
        offsets = np.ix_(*(np.arange(-radius, radius + 1.0) for radius in radii))

        def squared_distance(units: Sequence[float]) -> NDArray[np.float64]:
            pairs = zip(offsets, units, strict=True)
            return np.asarray(sum((offset / max(unit, _TINY)) ** 2 for offset, unit in pairs))

        cells = squared_distance(radii) <= (1 + _TINY if is_round else np.inf)
        return cls(Footprint.of(cells), -0.5 * squared_distance(sigmas))


@Primitive
def bilateral(
    backend: Backend,
    source: Source,
    target: Target,
    bell: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    """A pixel that is missing in the guide is missing in the source too."""


@Primitive
def coupled_bilateral(
    backend: Backend,
    source: Source,
    target: Target,
    bell: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    """With distances over all bands, whose axis comes just before the bell's one or two."""


@Primitive
def dead_zone(
    backend: Backend, source: Source, target: Target, bell: GaussianWindow, width: float
) -> None:
    """The weighted mean of centre - neighbour, with differences of up to `width` as 0."""


@Primitive
def lee(
    backend: Backend, source: Source, target: Target, footprint: Footprint, noise: float
) -> None:
    """Lee's filter, for speckle that has the variance `noise` where the mean is 1."""
