"""Radix keys: unsigned integers that sort as pixel values do, so that histograms can be exact.

The reference and the launches share this module, so their agreement does not test it.
tests/operators/pointwise/test_radix.py checks it against literal values and NumPy.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.image import DType, Source

BIN_BITS = 16
BINS = 1 << BIN_BITS


class RadixKeys(NamedTuple):
    """The map from pixel values to keys. kernels/pointwise/radix.cuh computes the same keys."""

    work_dtype: DType
    min_value: int | None
    """The value with key 0 for integers of up to 16 bits; None if keys come from a float's bits."""

    @classmethod
    def of(cls, dtype: DType, work_dtype: DType) -> "RadixKeys":
        """Return the keys for pixels that are stored as `dtype` and computed in `work_dtype`."""
        is_short = dtype.kind in "iu" and dtype.itemsize <= 2
        return cls(work_dtype, int(np.iinfo(dtype).min) if is_short else None)

    @classmethod
    def of_source(cls, source: Source) -> "RadixKeys":
        return cls.of(source.pixels.dtype, source.work_dtype)

    @property
    def bits(self) -> int:
        """The length of a key, in bits."""
        return 8 * self.work_dtype.itemsize if self.min_value is None else BIN_BITS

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


class AdaptiveBins(NamedTuple):
    """Histogram bins over keys, which are narrow where pixels are many.

    A key's first `BIN_BITS` bits give its bin. Each level of `splits` then tells, for every bin so
    far, by how many further bits it is divided. kernels/pointwise/radix_bins.cu finds the same
    bins.
    """

    splits: tuple[NDArray[np.uint8], ...] = ()
    size: int = BINS
    """The number of bins after the last split."""

    def refined(self, filled: NDArray[np.int32], counts: NDArray[np.int64]) -> "AdaptiveBins":
        """Return these bins with one more level, given the `counts` in the bins `filled`.

        A bin with a share s of the pixels is split into `s * BINS` parts, rounded down to a power
        of 2.
        """
        bits = np.log2(np.maximum(BINS * counts / counts.sum(), 1)).astype(np.int64)
        split = np.zeros(self.size, np.uint8)
        split[filled] = bits
        return AdaptiveBins((*self.splits, split), self.size + int((2**bits - 1).sum()))


def first_parts(split: NDArray[np.uint8]) -> NDArray[np.int32]:
    """Return, for each bin, the index of its first part in the next level."""
    parts = np.int32(1) << split.astype(np.int32)
    return np.asarray(parts.cumsum(dtype=np.int32) - parts)
