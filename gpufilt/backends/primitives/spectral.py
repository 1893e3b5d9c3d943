"""The primitives of filtering by frequency, and of restoration."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..images import Array, Source, Target
from ..masks import Weights
from ..primitive import Primitive
from ..protocol import Backend
from ..transforms import CyclicFilter

Indices = NDArray[np.int32]


class TaperedSpectrum(NamedTuple):
    """Of an image less its mean, with 0 for holes, times a taper; divided by its size."""

    bins: Array
    """As `numpy.fft.rfft2` lays them out."""
    amplitudes: Array
    """Of all bins, centred."""
    coverage: Array
    """One value: the mean of the taper, with 0 for holes."""


class Slanted(NamedTuple):
    """Stripes worth `profile[starts[x] + y]`, or `profile[starts[y] + x]` if they are steep."""

    profile: Weights
    starts: Indices
    is_steep: bool


class Pattern(NamedTuple):
    """A sum of outer products, each of factors for the rows and for the columns, and stripes."""

    products: tuple[tuple[Weights, Weights], ...] = ()
    slanted: Slanted | None = None


# All but the first work on the last two axes. A `taper` has factors for each of those.


@Primitive
def filter_cyclic(backend: Backend, source: Source, target: Target, cyclic: CyclicFilter) -> None:
    """Its impulse response steps around holes as any mask does."""


@Primitive
def log_spectrum(backend: Backend, source: Source, target: Target) -> None:
    """log(1 + amplitude), centred, with the mean in place of missing pixels."""


@Primitive
def match_template(backend: Backend, source: Source, target: Target, template: Weights) -> None:
    """The template has mean 0 and norm 1."""


@Primitive
def correlate_chosen(
    backend: Backend, source: Source, target: Target, masks: Weights, control: Source
) -> None:
    """With `masks[rint(control)]`. The result is missing where there is no such mask."""


@Primitive
def classify(
    backend: Backend, source: Source, target: Target, thresholds: Weights, levels: Weights
) -> None:
    """`levels[n]`, where n of the rising thresholds are at or below the pixel."""


@Primitive
def subtract_pattern(
    backend: Backend, source: Source, target: Target, pattern: Pattern
) -> None: ...


@Primitive
def tapered_spectrum(
    backend: Backend, source: Source, taper: Sequence[Weights]
) -> TaperedSpectrum: ...


@Primitive
def cross_correlation(
    backend: Backend, first: Source, second: Source, taper: Sequence[Weights], whitens: bool
) -> Array:
    """Cyclic, of the tapered images less their means. The taper may be longer than they are.

    Its peak lies at the shift from the first to the second. If it `whitens`, all frequencies
    count alike, and a perfect match peaks at the number of its values.
    """


@Primitive
def cell_maxima(backend: Backend, image: Array, side: int) -> NDArray[np.float64]:
    """On the host, the largest value in each square of at most 32 pixels a side."""


@Primitive
def patch(backend: Backend, image: Array, corner: Sequence[int], side: int) -> NDArray[np.float64]:
    """On the host, a square of a periodic image."""


@Primitive
def line_steps(
    backend: Backend, source: Source, columns: Indices, shifts: Indices, lines: int
) -> NDArray[np.float64]:
    """The typical step from each line of pixels to the next: see kernels/stripe_centres.cu.

    `columns` and `shifts` are (groups, samples), and line n meets a column in row n + shift.
    The result is on the host: centres, mean deviations and counts, each (groups, lines).
    """
