"""What each primitive of this family computes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import Weights


class InterpolationKernel(NamedTuple):
    """Missing taps follow the rule for linear masks, with the nearest pixel as the centre."""

    coefficients: Weights
    """Row k multiplies offset ** k. There is a column for each tap, and their number is even."""
    snaps: bool = False
    """Positions are rounded to the nearest pixel."""
    min_support: float = 0
    """A result is missing unless this share of |w| falls on valid pixels."""
    gain: float = 1


class Positions(NamedTuple):
    """Pixel (y, x) of the result is read at `matrix @ (y, x, 1) + (dy, dx)`."""

    matrix: Weights
    dy: Source | None = None
    dx: Source | None = None
    longest_shift: float = math.inf
    """A result is missing where dy or dx is larger."""


def farthest_position(shape: Sequence[int]) -> int:
    """Beyond it a result is missing: a GPU applies the border rule in 32 bits."""
    return max(1 << 30, *shape[-2:])


# The flow of a pair is float32 from its textures on.


@Primitive
def resample(
    backend: Backend,
    source: Source,
    target: Target,
    positions: Positions,
    interpolator: InterpolationKernel,
) -> None:
    """The source has its working type, no nodata or mask, and any height and width."""
