"""What the backends share about Fourier transforms."""

from functools import lru_cache
from typing import Any, Protocol

from numpy.typing import NDArray

from ..core.image import Array

MAX_AXES = 3

MIN_SUPPORT = 1e-9
"""The share of a mask's weight that a transform in float64 still resolves to single precision."""


class FftPlan(Protocol):
    """Between real values and half of their spectrum, over the last axes of a batch.

    Neither direction scales, and each destroys its input, which may share memory with its result.
    It belongs to one thread.
    """

    @property
    def values(self) -> Array: ...

    @property
    def spectrum(self) -> Array: ...

    def forward(self) -> None: ...

    def backward(self) -> None: ...

    def arranged(self, gains: NDArray[Any]) -> Array:
        """A contiguous host array, in the memory and the order of axes of the spectrum."""

    def close(self) -> None: ...


@lru_cache(maxsize=256)
def fast_length(least: int) -> int:
    """The next length with small factors, and enough twos among them to fill vectors."""
    twos = 16 if least > 128 else 2 if least > 1 else 1
    units = (twos * 3**threes * 5**fives for threes in range(4) for fives in range(3))
    return int(min(unit << (-(-least // unit) - 1).bit_length() for unit in units))
