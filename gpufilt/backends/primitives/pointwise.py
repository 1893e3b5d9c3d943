"""The primitives that look at one pixel at a time."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..formulas import Formula
from ..images import Source, Target
from ..keys import Bins
from ..primitive import Primitive
from ..protocol import Backend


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
def count_bins(backend: Backend, source: Source, bins: Bins) -> NDArray[np.int64]:
    """Count valid pixels, on the host."""


@Primitive
def look_up(
    backend: Backend, source: Source, target: Target, bins: Bins, table: NDArray[np.float64]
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
