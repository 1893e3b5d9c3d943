"""Banks of masks, steering and the structure tensor."""

from collections.abc import Sequence

from ..banks import Bank, Mixing, TensorMasks
from ..images import Source, Target
from ..masks import Weights
from ..primitive import Primitive
from ..protocol import Backend


@Primitive
def filter_bank(
    backend: Backend, source: Source, targets: Sequence[Target], masks: Bank, mixing: Mixing
) -> None:
    """Correlate with each mask, which steps around holes by itself, and mix the responses."""


@Primitive
def mix(
    backend: Backend, responses: Sequence[Source], targets: Sequence[Target], mixing: Mixing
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
