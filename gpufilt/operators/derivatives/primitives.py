"""Banks of separable masks, and the rules that make results from their responses."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import DType, Source, Target
from ...core.masks import SeparableMask, Weights

Bank = tuple[SeparableMask, ...]

CombineRule = Literal[
    "each", "sums", "norm", "steered", "energy", "ridge", "strongest", "orientation"
]
"""What becomes of the responses r at a pixel.

each
    They are the results.
sums
    They are shared out evenly, in order, and each result is the sum of its share.
norm
    The Euclidean length of up to three.
steered
    The sum of r[k] sin^(n - k) cos^k at an angle, for k from 0 to n.
energy
    The first three are steered, and so are the other four. The result is the sum of the squares.
ridge
    Of the matrix (yy, yx, xx): the larger eigenvalue, and the angle across its eigenvector. Unless
    that beats the guides, the results are the guides, or else zeros.
strongest
    The steered response of the largest magnitude, positive if it can be, and its angle.
orientation
    Of the tensor (yy, yx, xx): angle, coherence and energy.
"""

MAX_RESPONSES = 9

_ROUNDINGS_AT_A_HOLE = 8


class Combination(NamedTuple):
    rule: CombineRule
    guides: tuple[Source, ...] = ()
    """The angle of each pixel; or the strength and angle of the best ridge so far."""
    angle: float = 0.0
    """For all pixels, if there is no guide."""


class TensorMasks(NamedTuple):
    gradient: Bank
    """One mask for each axis."""
    window: SeparableMask

    @property
    def halo(self) -> tuple[int, ...]:
        pairs = zip(reach(self.gradient), self.window.shape, strict=True)
        return tuple(near + size // 2 for near, size in pairs)

    @property
    def footprint(self) -> SeparableMask:
        """Ones, as far as the gradient reaches."""
        return SeparableMask(np.ones(2 * near + 1) for near in reach(self.gradient))

    def noise(self, work_dtype: DType) -> float:
        """The gradient that `correlate_separable` may leave near a hole in a flat field of 1.

        There, anything smaller counts as 0. Or rounding would give a flat field a direction.
        """
        gain = max(math.prod(np.abs(t).sum() for t in mask.taps) for mask in self.gradient)
        return float(_ROUNDINGS_AT_A_HOLE * np.finfo(work_dtype).eps * gain)


def reach(masks: Sequence[SeparableMask]) -> tuple[int, ...]:
    return tuple(max(sizes) // 2 for sizes in zip(*(mask.shape for mask in masks), strict=True))


@Primitive
def filter_bank(
    backend: Backend,
    source: Source,
    targets: Sequence[Target],
    masks: Bank,
    combination: Combination,
) -> None:
    """Correlate with each mask, which steps around holes by itself, and mix the responses."""


@Primitive
def combine(
    backend: Backend,
    responses: Sequence[Source],
    targets: Sequence[Target],
    combination: Combination,
) -> None:
    """Mix responses that are images already."""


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
    """The upper triangle, row by row; or in 2-D its angle, coherence and energy.

    Pooling takes the mean of the products over the valid bands. Their axis comes just before
    the filtered ones, and has length 1 in the targets.
    """


@Primitive
def steered_average(
    backend: Backend, source: Source, angles: Source, target: Target, masks: Weights
) -> None:
    """Normalised convolution with masks[0] + masks[1] cos 2a + masks[2] sin 2a."""
