"""The primitives of filtering by frequency, and of restoration."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Array, DType, Source, Target
from ...core.masks import Weights


class CyclicFilter(NamedTuple):
    """A filter for an image that is extended evenly to `lengths`, and then taken as periodic."""

    lengths: tuple[int, ...]
    gains: Callable[[DType], NDArray[Any]]
    """In the given precision, real or complex, laid out as `numpy.fft.rfftn` returns a spectrum."""
    largest_gain: float
    """Roughly. It sets the scale of the noise."""


class TaperedSpectrum(NamedTuple):
    """Of an image less its mean, with 0 for holes, times a taper; divided by its size."""

    bins: Array
    """As `numpy.fft.rfft2` lays them out."""
    amplitudes: Array
    """Of all bins, centred."""
    coverage: Array
    """One value: the mean of the taper, with 0 for holes."""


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
