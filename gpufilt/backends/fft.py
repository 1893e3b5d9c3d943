"""What the backends share about Fourier transforms."""

from functools import lru_cache
from typing import Any, Protocol

from numpy.typing import NDArray

from ..core.image import Array

MAX_AXES = 3

MIN_SUPPORT = 1e-9
"""The share of a mask's weight that a transform in float64 still resolves to single precision."""


class FftPlan(Protocol):
    """Transforms real values to half of their spectrum and back, over the last axes of a batch.

    Neither direction scales, and each destroys its input, which may share memory with its result.
    It belongs to one thread.
    """

    @property
    def values(self) -> Array: ...

    @property
    def spectrum(self) -> Array: ...

    def forward(self) -> None: ...

    def backward(self) -> None: ...

    def first_spectrum(self) -> Array:
        """Take the spectrum of the batch's first element. No later transform changes it."""

    def arranged(self, gains: NDArray[Any]) -> Array:
        """Return contiguous host gains in the spectrum's memory and in its order of axes."""

    def close(self) -> None: ...


@lru_cache(maxsize=256)
def fast_length(length: int) -> int:
    """Return the next length with small factors, and enough twos among them to fill vectors."""
    twos = 16 if length > 128 else 2 if length > 1 else 1
    units = (twos * 3**threes * 5**fives for threes in range(4) for fives in range(3))
    return int(min(unit << (-(-length // unit) - 1).bit_length() for unit in units))
