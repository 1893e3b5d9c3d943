"""What each primitive of this family computes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import Weights
from .formulas import Formula
from .radix import AdaptiveBins


@Primitive
def rescale(
    backend: Backend,
    source: Source,
    target: Target,
    span: tuple[float, float],
    onto: tuple[float, float],
) -> None:
    """Map `span` linearly onto `onto`, and clip. An empty span gives `onto[0]`."""


@Primitive
def histogram(
    backend: Backend, source: Source, first_keys: Sequence[int], shift: int
) -> NDArray[np.int64]:
    """Count valid pixels, on the host, in `keys.BINS` bins of 2**shift keys from each key."""


@Primitive
def count_bins(backend: Backend, source: Source, bins: AdaptiveBins) -> NDArray[np.int64]:
    """Count valid pixels, on the host."""


@Primitive
def look_up(
    backend: Backend, source: Source, target: Target, bins: AdaptiveBins, table: NDArray[np.float64]
) -> None:
    """Give each valid pixel the table's value for its bin."""


@Primitive
def total(backend: Backend, source: Source) -> tuple[float, int]:
    """The sum of the valid pixels and their number, on the host."""


@Primitive
def evaluate(
    backend: Backend, formula: Formula, source: Source, target: Target, *others: Source | float
) -> None:
    """The source is the formula's first operand."""


@Primitive
def copy(
    backend: Backend, source: Source, target: Target, missing_in: Sequence[Source] = ()
) -> None:
    """Copy an image. It also becomes missing wherever one of up to three `missing_in` is."""


@Primitive
def classify(
    backend: Backend, source: Source, target: Target, thresholds: Weights, levels: Weights
) -> None:
    """`levels[n]`, where n of the rising thresholds are at or below the pixel."""
