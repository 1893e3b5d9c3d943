"""The pointwise primitives: maps of single pixels, and sums and histograms of an image."""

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
    tie: float = 0,
) -> None:
    """Map `span` = (a, b) linearly onto `onto` = (c, d), and clip to that range::

        out = c + (f - a) * (d - c) / (b - a)

    If a equals b, the map is a step from c to d, and a pixel that equals a lies the share `tie` of
    the way up. Otherwise `tie` must be 0.
    """


@Primitive
def histogram(
    backend: Backend, source: Source, first_keys: Sequence[int], shift: int
) -> NDArray[np.int64]:
    """Count the valid pixels by their radix keys, in up to four ranges of `radix.BINS` bins.

    In range r, a key falls into bin `(key - first_keys[r]) >> shift`, if there is such a bin. The
    result is on the host, with shape (ranges, BINS).
    """


@Primitive
def count_bins(backend: Backend, source: Source, bins: AdaptiveBins) -> NDArray[np.int64]:
    """Return the number of valid pixels in each of the bins, on the host."""


@Primitive
def look_up(
    backend: Backend, source: Source, target: Target, bins: AdaptiveBins, table: NDArray[np.float64]
) -> None:
    """Replace each valid pixel by `table[bin]`, where `bin` is the one that it falls into."""


@Primitive
def total(backend: Backend, source: Source) -> tuple[float, int]:
    """Return the sum of the valid pixels and their number, on the host."""


@Primitive
def evaluate(
    backend: Backend, formula: Formula, source: Source, target: Target, *others: Source | float
) -> None:
    """Compute `formula(source, *others)` at each pixel, for a function of the module `formulas`.

    Each of up to three `others` is an image or a number.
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
