"""Radix keys: unsigned integers that sort as pixel values do, so that histograms can be exact.

A percentile is found digit by digit. Between the passes, a plane's *brackets* are `BRACKET_WORDS`
integers: the least key that each of the `SOUGHT` pixels may have, then how many pixels lie below
each of those keys, and last how many are valid.

An equalised histogram has bins that are narrow where pixels are many. A key's first digit gives its
bin. Each level of *splits* then divides every bin so far by some further bits. A bin's entry in a
level is 32 times the index of its first part, plus the number of those bits.

The reference and the launches share this module, so their agreement does not test it.
tests/operators/pointwise/test_radix.py checks it against literal values and NumPy.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.image import DType, Source

BIN_BITS = 16
BINS = 1 << BIN_BITS
SOUGHT = 4  # the pixels below and above each of two percentiles
BRACKET_WORDS = 2 * SOUGHT + 1


class RadixKeys(NamedTuple):
    """The map from pixel values to keys. kernels/pointwise/radix.cuh computes the same keys."""

    work_dtype: DType
    bits: int
    """The length of a key."""
    min_value: int | None
    """The value with key 0 for integers of up to 16 bits; None if keys come from a float's bits."""

    @classmethod
    def of(cls, dtype: DType, work_dtype: DType) -> "RadixKeys":
        """Return the keys for pixels that are stored as `dtype` and computed in `work_dtype`."""
        if dtype.kind in "iu" and dtype.itemsize <= 2:
            return cls(work_dtype, 8 * dtype.itemsize, int(np.iinfo(dtype).min))
        return cls(work_dtype, 8 * work_dtype.itemsize, None)

    @classmethod
    def of_source(cls, source: Source) -> "RadixKeys":
        return cls.of(source.pixels.dtype, source.work_dtype)

    @property
    def digits(self) -> int:
        """The length of a key, in digits of up to `BIN_BITS` bits."""
        return -(-self.bits // BIN_BITS)

    def bins(self, levels: int = 0) -> int:
        """Return the most bins that there are after so many levels of splits."""
        return min(1 << self.bits, BINS) + levels * BINS

    def from_values(self, values: NDArray[Any]) -> NDArray[np.uint64]:
        """Return the keys of valid values, which must be in the working type."""
        if self.min_value is not None:
            return (values - self.min_value).astype(np.uint64)
        bits = (values + 0).view(f"u{self.work_dtype.itemsize}")  # the sum turns -0 into 0
        sign = bits.dtype.type(1 << (self.bits - 1))
        return np.where(bits & sign, ~bits, bits | sign).astype(np.uint64)

    def to_values(self, keys: NDArray[np.uint64]) -> NDArray[np.float64]:
        """Return the values that these keys stand for."""
        if self.min_value is not None:
            return keys.astype(np.float64) + self.min_value
        bits = keys.astype(f"u{self.work_dtype.itemsize}")
        sign = bits.dtype.type(1 << (self.bits - 1))
        return np.where(bits & sign, bits ^ sign, ~bits).view(self.work_dtype).astype(np.float64)


def padded_length(pixels: int) -> int:
    """Return the length of a sorted list of so many pixels: a power of 2, and not tiny."""
    return 1 << max(pixels - 1, 31).bit_length()
