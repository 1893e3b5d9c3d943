"""The primitives of filter banks, steering and the structure tensor, and their arguments."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from ...backends.base import Backend, temporary_image
from ...backends.primitive import Primitive
from ...core.image import Border, DType, Source, Target
from ...core.masks import SeparableMask, Weights
from ..linear.plane_fit import PlaneFit
from ..linear.primitives import correlate_fitted, correlate_separable

Bank = tuple[SeparableMask, ...]

CombineRule = Literal[
    "each", "sums", "norm", "steered", "energy", "ridge", "strongest", "orientation"
]
"""How the responses r[0], ..., r[n] at a pixel become its results.

each
    The results are the responses themselves.
sums
    The responses are split, in order, into equal groups, and each result is the sum of a group.
norm
    The result is the Euclidean length of up to three responses.
steered
    The result is the sum of r[k] sin(a)^(n - k) cos(a)^k, at the angle a.
energy
    The first three responses are steered, and so are the other four. The result is the sum of the
    two squares.
ridge
    The responses are a matrix (yy, yx, xx). The results are its larger eigenvalue, and the angle
    at right angles to that eigenvector. Where the eigenvalue does not exceed the first guide, the
    results are the guides. Absent guides count as zeros.
strongest
    The results are the steered response of the largest magnitude, positive if it can be, and its
    angle.
orientation
    The responses are a tensor (yy, yx, xx). The results are its angle, coherence and energy.
"""

MAX_RESPONSES = 9

_ROUNDINGS_NEAR_NODATA = 8
_NOISE_OF_A_FIT = 1e-12


class Combination(NamedTuple):
    """A rule for combining responses, with the further inputs that the rule needs."""

    rule: CombineRule
    guides: tuple[Source, ...] = ()
    """Holds the angle at each pixel, or for "ridge" the best strength and angle so far."""
    angle: float = 0.0
    """The angle of all pixels in radians, if there is no guide."""


class TensorMasks(NamedTuple):
    """The masks of a structure tensor: the gradient, and the window that averages its products."""

    gradient: Bank
    """One mask for each axis."""
    window: SeparableMask

    @property
    def halo(self) -> tuple[int, ...]:
        pairs = zip(bank_halo(self.gradient), self.window.shape, strict=True)
        return tuple(near + size // 2 for near, size in pairs)

    @property
    def footprint(self) -> SeparableMask:
        """A mask of ones that covers every pixel that the gradient reads."""
        return SeparableMask(np.ones(2 * near + 1) for near in bank_halo(self.gradient))

    def fit_in_margins(self, border: Border, margins: tuple[int, ...]) -> PlaneFit:
        """Return the gradient's fit, for an image that `border` has extended by `margins`."""
        return bank_fit(self.gradient)._replace(extended_by=(border, margins))

    def noise(self, work_dtype: DType) -> float:
        """Return a bound on the rounding error of the gradient near missing pixels.

        It is what `correlate_fitted` may leave in a flat field of 1. Near missing pixels a
        smaller gradient counts as 0, or else rounding would give a flat field a direction.
        """
        gain = max(math.prod(np.abs(t).sum() for t in mask.taps) for mask in self.gradient)
        return float(max(_ROUNDINGS_NEAR_NODATA * np.finfo(work_dtype).eps, _NOISE_OF_A_FIT) * gain)


def bank_halo(masks: Sequence[SeparableMask]) -> tuple[int, ...]:
    """Return how far the longest of the masks reaches along each axis, in pixels."""
    return tuple(max(sizes) // 2 for sizes in zip(*(mask.shape for mask in masks), strict=True))


@lru_cache(maxsize=64)
def bank_fit(masks: Bank) -> PlaneFit:
    """Return the plane fit that a bank's masks share, so that their responses still steer."""
    return PlaneFit.for_masks(masks)


def bank_responses(backend: Backend, source: Source, masks: Bank, fit: PlaneFit) -> list[Source]:
    """Return the response to each mask, as a new image in the working type."""
    targets, responses = zip(*(temporary_image(backend, source) for _ in masks), strict=True)
    correlate_fitted(backend, source, targets, masks, fit)
    return list(responses)


def correlate_to_temporary(backend: Backend, source: Source, mask: SeparableMask) -> Source:
    """Return the response to one mask, as a new image in the working type."""
    target, response = temporary_image(backend, source)
    correlate_separable(backend, source, target, mask)
    return response


@Primitive
def filter_bank(
    backend: Backend,
    source: Source,
    targets: Sequence[Target],
    masks: Bank,
    combination: Combination,
    fit: PlaneFit | None = None,
) -> None:
    """Correlate the source with each mask, and combine the responses as `CombineRule` says.

    Missing pixels are treated as in `correlate_fitted`, by default with the masks' `bank_fit`.
    """


@Primitive
def combine(
    backend: Backend,
    responses: Sequence[Source],
    targets: Sequence[Target],
    combination: Combination,
) -> None:
    """Combine responses that are images already, pixel by pixel, as `CombineRule` says."""


@Primitive
def structure_tensor(
    backend: Backend,
    source: Source,
    targets: Sequence[Target],
    masks: TensorMasks,
    *,
    pools_bands: bool = False,
    as_orientation: bool = False,
) -> None:
    """Compute J[i, j] = window * (g[i] g[j]), where g is the gradient and * is correlation.

    The targets get the upper triangle, row by row. With `as_orientation`, they get the angle,
    coherence and energy of a 2-D tensor instead.

    With `pools_bands`, each product is first averaged over the valid bands. The bands' axis comes
    just before the filtered ones, and has length 1 in the targets.
    """


@Primitive
def steered_average(
    backend: Backend, source: Source, angles: Source, target: Target, masks: Weights
) -> None:
    """Average the valid pixels under a mask that turns with the angle a at each pixel.

    This is normalised convolution with masks[0] + masks[1] cos 2a + masks[2] sin 2a. `masks` has
    the shape (3, size, size), with an odd size.
    """
