"""The primitive that resamples an image, and the types of its arguments."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import Weights


class InterpolationKernel(NamedTuple):
    """A separable interpolation kernel, whose taps are polynomials in the sub-pixel offset.

    Missing pixels follow the rule for linear masks, with the nearest pixel as the centre.
    """

    coefficients: Weights
    """Row k multiplies offset ** k. There is a column for each tap, and their number is even."""
    snaps: bool = False
    """Whether positions are rounded to the nearest pixel."""
    min_support: float = 0
    """A result is missing unless this share of |w| falls on valid pixels."""
    gain: float = 1


class Positions(NamedTuple):
    """The positions to read: pixel (y, x) of the result is at `matrix @ (y, x, 1) + (dy, dx)`.

    Along an axis that has a displacement, the matrix must be the identity.
    """

    matrix: Weights
    dy: Source | None = None
    dx: Source | None = None
    longest_shift: float = math.inf
    """A result is missing where |dy| or |dx| is larger than this, in pixels."""


def farthest_position(shape: Sequence[int]) -> int:
    """Return the largest coordinate that can be read. Beyond it, a result is missing.

    There is a limit because a GPU applies the border rule in 32 bits.
    """
    return max(1 << 30, *shape[-2:])


def is_resamplable(source: Source) -> bool:
    """Return whether an image has its working type, packed rows, and NaN for missing pixels."""
    pixels = source.pixels
    return (
        pixels.dtype == source.work_dtype
        and (pixels.strides[-1] == pixels.itemsize or pixels.shape[-1] == 1)
        and source.nodata is None
        and source.nodata_mask is None
    )


@Primitive
def resample(
    backend: Backend,
    source: Source,
    target: Target,
    positions: Positions,
    interpolator: InterpolationKernel,
) -> None:
    """Interpolate the source at a position (y, x) for each pixel of the target.

    With w the kernel's taps, and i and j counted from the first of them::

        gain * sum(w[i](y % 1) * w[j](x % 1) * source[top + i, left + j])
        top, left = floor((y, x)) - (taps / 2 - 1)

    The source must pass `is_resamplable`. Its height and width need not be the target's.
    """
