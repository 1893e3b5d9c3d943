"""What the backends share about Fourier transforms."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache

from ..core.image import Array

MAX_AXES = 3

MIN_SUPPORT = 1e-9
"""The share of a mask's weight that a transform in float64 still resolves to single precision."""


Multiply = Callable[[Array, Array], None]
"""Multiplies a spectrum by factors, in place."""


class FftPlan(ABC):
    """Transforms real values to half of their spectrum and back, over the last axes of a batch.

    Neither direction scales, and each destroys its input, which may share memory with its result.
    It belongs to one thread.
    """

    spectrum: Array
    _values: Array
    _rank: int

    @property
    def values(self) -> Array:
        return self._values

    @abstractmethod
    def forward(self) -> None: ...

    @abstractmethod
    def backward(self) -> None: ...

    def filter(self, factors: Array, multiply: Multiply) -> None:
        """Filter the values by real or complex factors, which are laid out as one spectrum."""
        self.forward()
        multiply(self.spectrum, factors)
        self.backward()

    def first_spectrum(self) -> Array:
        """Take the spectrum of the batch's first element. No later transform changes it."""
        return self.spectrum[(slice(1),) * (self.spectrum.ndim - self._rank)].copy()

    def close(self) -> None:  # noqa: B027
        """Release what the plan holds besides its arrays."""


@lru_cache(maxsize=256)
def radices_of(length: int) -> tuple[int, ...] | None:
    """Split a length into the factors that transforms are quick for. None if that cannot be."""
    radices = []
    for radix in 7, 5, 3, 4, 2:
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return tuple(radices) if length == 1 else None


@lru_cache(maxsize=256)
def fast_length(length: int) -> int:
    """Return the next length with small factors, and enough twos among them to fill vectors."""
    twos = 16 if length > 128 else 2 if length > 1 else 1
    units = (twos * 3**threes * 5**fives for threes in range(4) for fives in range(3))
    return int(min(unit << (-(-length // unit) - 1).bit_length() for unit in units))


def period_of(mode: str, size: int) -> int | None:
    """Return the period with which a border continues an axis, if it has one."""
    return {"wrap": size, "reflect": 2 * size, "mirror": max(2 * size - 2, 1)}.get(mode)
