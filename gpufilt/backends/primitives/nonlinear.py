"""Rank filters and range-weighted windows. All skip holes, and span up to three axes."""

from ..footprints import Bell, Footprint
from ..images import Source, Target
from ..primitive import Primitive
from ..protocol import Backend


@Primitive
def rank(backend: Backend, source: Source, target: Target, footprint: Footprint, rank: int) -> None:
    """Rank 0 is the minimum, and `footprint.count // 2` the median.

    A window with no valid pixel leaves its centre as it is. The minimum and the maximum of a
    box may span any number of axes.
    """


@Primitive
def trimmed_mean(
    backend: Backend, source: Source, target: Target, footprint: Footprint, proportion: float
) -> None:
    """The mean without this share of the valid pixels at each end."""


@Primitive
def bilateral(
    backend: Backend,
    source: Source,
    target: Target,
    bell: Bell,
    contrast: float,
    guide: Source | None,
) -> None:
    """A pixel that is missing in the guide is missing in the source too."""


@Primitive
def coupled_bilateral(
    backend: Backend,
    source: Source,
    target: Target,
    bell: Bell,
    contrast: float,
    guide: Source | None,
) -> None:
    """With distances over all bands, whose axis comes just before the bell's one or two."""


@Primitive
def dead_zone(backend: Backend, source: Source, target: Target, bell: Bell, width: float) -> None:
    """The weighted mean of centre - neighbour, with differences of up to `width` as 0."""


@Primitive
def lee(
    backend: Backend, source: Source, target: Target, footprint: Footprint, noise: float
) -> None:
    """Lee's filter, for speckle that has the variance `noise` where the mean is 1."""
