"""The pointwise primitives: maps of single pixels, and the statistics that they need.

The last `ndim` axes of a source are those of one plane, and the others are a batch. Statistics are
contiguous arrays in the backend's memory, whose first axis numbers the planes. They count only
valid pixels. `radix` describes the keys, brackets and splits.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Array, DType, Source, Target
from ...core.masks import Weights
from .formulas import Formula
from .radix import RadixKeys

Pair = tuple[float, float]


class PerPlane(NamedTuple):
    """A number for each plane, as an array of float64 with the shape (planes, 1)."""

    numbers: Array
    ndim: int


Operand = Source | PerPlane | float


@Primitive
def rescale(
    backend: Backend, source: Source, target: Target, ndim: int, spans: Array, onto: Pair
) -> None:
    """Map each plane's span (a, b, tie) linearly onto `onto` = (c, d), and clip to that range::

        out = c + (f - a) * (d - c) / (b - a)

    If a equals b, the map is a step from c to d, and a pixel that equals a lies the share `tie` of
    the way up. Otherwise `tie` must be 0.
    """


@Primitive
def look_up(
    backend: Backend,
    source: Source,
    target: Target,
    ndim: int,
    tables: Array,
    splits: Sequence[Array] = (),
    edges: Array | None = None,
) -> None:
    """Replace each valid pixel by the entry that its plane's table has for its bin.

    That is the bin in which `histogram` counts it, or else the last of the `edges` that it reaches.
    """


@Primitive
def evaluate(
    backend: Backend, formula: Formula, source: Source, target: Target, *others: Operand
) -> None:
    """Compute `formula(source, *others)` at each pixel, for a function of the module `formulas`.

    Each of up to three `others` is an image or a number. A third may be a `PerPlane`.
    """


@Primitive
def copy(
    backend: Backend, source: Source, target: Target, missing_in: Source | None = None
) -> None:
    """Copy an image, and make it missing wherever the image `missing_in` is."""


@Primitive
def classify(
    backend: Backend, source: Source, target: Target, thresholds: Weights, levels: Weights
) -> None:
    """Replace each valid pixel by `levels[n]`, where n thresholds are at or below it.

    The thresholds must rise, and there is one more level than there are thresholds.
    """


@Primitive
def histogram(
    backend: Backend,
    source: Source,
    ndim: int,
    shift: int,
    brackets: Array | None = None,
    splits: Sequence[Array] = (),
) -> Array:
    """Count pixels by their keys. Return counts of shape (planes, parts, bins), whose parts add up.

    A key falls into the bin `key >> shift`, or the one that `splits` give. With `brackets`, each of
    those has `BINS` such bins from its first key on, and a key counts in the first that holds it.
    """


@Primitive
def narrow(
    backend: Backend,
    counts: Array,
    keys: RadixKeys,
    shift: int,
    shares: Pair,
    brackets: Array | None = None,
) -> Array:
    """Return brackets for the bins of a `histogram` that hold the pixels beside two percentiles.

    With a `shift` of 0 these bins are single values, and it returns spans as `select` does.
    """


@Primitive
def select(backend: Backend, lists: Array, shares: Pair) -> Array:
    """Return each list's span, as `rescale` takes it. NaN is a missing pixel.

    The span's ends are `numpy.quantile` of the valid pixels at `shares`, or 0 if there are none. If
    they are equal, the tie is 0 if no pixel is darker, 1 if none is brighter, and else 1/2.
    """


@Primitive
def sort(backend: Backend, lists: Array) -> tuple[Array, Array]:
    """Return each list's valid pixels in order, padded with infinities, and counts for them.

    The counts have the form of a `histogram`. A run of equal pixels is counted at its last.
    """


@Primitive
def split_crowded(backend: Backend, counts: Array) -> Array:
    """Return a further level of splits for the bins of a `histogram`.

    A bin with a share s of the pixels is split into `s * BINS` parts, rounded down to a power of 2.
    """


@Primitive
def equalising_table(
    backend: Backend, counts: Array, onto: Pair, background: float, dtype: DType
) -> Array:
    """Return, for each bin of a `histogram`, the share of the pixels in it or below, in `onto`.

    A bin that holds more than the share `background`, which is over 1/2, would leave the pixels
    above it no room. So it gets the share that `select` gives a tie, and the pixels on each side of
    it are spread over their part of the range.
    """


@Primitive
def total_excess(backend: Backend, source: Source, floor: Source | float, ndim: int) -> Array:
    """Return the sums and the counts of source - floor where that is positive and finite.

    They have the shape (planes, 2, parts), and their parts add up.
    """


@Primitive
def mean(backend: Backend, totals: Array) -> Array:
    """Return the ratio of such sums and counts, or 0 for no pixels, in the shape (planes, 1)."""
