"""The primitives that resample an image, and the types of their arguments."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import Weights
from . import polynomials

TIE_BREAK = 2.0**-30
"""A position this close below half way between two pixels belongs to the next, as half way does.

The rounding of its sum, which depends on the window, then decides no class and no hole.
"""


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


LINEAR = InterpolationKernel(np.array([[1.0, 0], [-1, 1]]))


class Positions(NamedTuple):
    """The positions to read: pixel (y, x) of the result is at `matrix @ (y, x, 1) + (dy, dx)`.

    Along an axis that has a displacement, the matrix may only shift by whole pixels.
    """

    matrix: Weights
    dy: Source | None = None
    dx: Source | None = None
    longest_shift: float = math.inf
    """A result is missing where |dy| or |dx| is larger than this, in pixels."""
    bend: Weights | None = None
    """The terms of a polynomial map from y**2 on, which are added too. It excludes dy and dx."""

    @classmethod
    def of(cls, coefficients: Weights) -> "Positions":
        """Return the positions of a polynomial map."""
        matrix, bend = polynomials.to_matrix(coefficients[:, :3])[:2], coefficients[:, 3:]
        return cls(matrix, bend=bend if bend.any() else None)

    @property
    def coefficients(self) -> Weights:
        """The matrix and the bend together, as a polynomial map."""
        affine = polynomials.from_matrix(self.matrix)
        return affine if self.bend is None else np.hstack([affine, self.bend])


class Antialiasing(NamedTuple):
    """The constants of the Gaussian that keeps a shrunk image from aliasing."""

    width: float = 0.55
    """Shrinking by s asks for a sigma of `width * sqrt(s**2 - 1)` pixels of the source."""
    thinnest: float = 0.5
    """The sigma across a slanted Gaussian, below which it would slip between the pixels."""
    widest: float = 64
    """The largest sigma of a Gaussian that varies from pixel to pixel."""
    cutoff: float = 3.5
    """Where that one ends, in sigmas."""
    fade: float = 0.3
    """The sigma from which that one takes over from plain interpolation. At twice this, it has."""


ANTIALIASING = Antialiasing()


def farthest_position(shape: Sequence[int]) -> int:
    """Return the largest coordinate that can be read. Beyond it, a result is missing.

    There is a limit because a GPU applies the border rule in 32 bits.
    """
    return max((1 << 30, *shape[-2:]))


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

    The source's height and width need not be the target's. The displacements have the target's.
    """


@Primitive
def average_shrunk(
    backend: Backend, source: Source, sharp: Source, target: Target, positions: Positions
) -> None:
    """Antialias `sharp`, which `resample` has made of the source, for a map of any local scale.

    J is the Jacobian of the positions, by central differences. Of a displacement's differences to
    either side, it takes the lesser valid one. The eigenvalues of J @ J.T are the squares of two
    factors of shrinking, which give the sigmas of a Gaussian along the eigenvectors, as
    `Antialiasing` says. With C its covariance, and d any whole offset::

        w[d] = max(exp(-d @ inv(C) @ d / 2) - exp(-cutoff**2 / 2), 0)
        mean = sum(w[d] * linear(source, position + d)) / sum(w[d])    over the valid values
        target = sharp + clip(larger sigma / fade - 1, 0, 1) * (mean - sharp)
    """
