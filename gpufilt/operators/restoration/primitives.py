"""What each primitive of this family computes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import Weights

Indices = NDArray[np.int32]


class Slanted(NamedTuple):
    """Stripes worth `profile[starts[x] + y]`, or `profile[starts[y] + x]` if they are steep."""

    profile: Weights
    starts: Indices
    is_steep: bool


class Pattern(NamedTuple):
    """A sum of outer products, each of factors for the rows and for the columns, and stripes."""

    products: tuple[tuple[Weights, Weights], ...] = ()
    slanted: Slanted | None = None


@Primitive
def correlate_chosen(
    backend: Backend, source: Source, target: Target, masks: Weights, control: Source
) -> None:
    """With `masks[rint(control)]`. The result is missing where there is no such mask."""


@Primitive
def subtract_pattern(
    backend: Backend, source: Source, target: Target, pattern: Pattern
) -> None: ...


@Primitive
def line_steps(
    backend: Backend, source: Source, columns: Indices, shifts: Indices, lines: int
) -> NDArray[np.float64]:
    """The typical step from each line of pixels to the next: see kernels/restoration/stripe_centres.cu.

    `columns` and `shifts` are (groups, samples), and line n meets a column in row n + shift.
    The result is on the host: centres, mean deviations and counts, each (groups, lines).
    """
