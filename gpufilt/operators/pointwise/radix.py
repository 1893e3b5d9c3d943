"""Keys: whole numbers that sort as pixel values do, so that histograms can be exact."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.image import DType, Source

BIN_BITS = 16
BINS = 1 << BIN_BITS
MAX_RANGES = 4


class RadixKeys(NamedTuple):
    """The keys of one kind of image. kernels/pointwise/radix.cuh computes the same ones."""

    work_dtype: DType
    min_value: int | None
    """The value whose key is 0, for short integers. Other keys come from a float's bits."""

    @classmethod
    def of(cls, dtype: DType, work_dtype: DType) -> "RadixKeys":
        is_short = dtype.kind in "iu" and dtype.itemsize <= 2
        return cls(work_dtype, int(np.iinfo(dtype).min) if is_short else None)

    @classmethod
    def of_source(cls, source: Source) -> "RadixKeys":
        return cls.of(source.pixels.dtype, source.work_dtype)

    @property
    def bits(self) -> int:
        return 8 * self.work_dtype.itemsize if self.min_value is None else BIN_BITS

    def from_values(self, values: NDArray[Any]) -> NDArray[np.uint64]:
        if self.min_value is not None:
            return (values - self.min_value).astype(np.uint64)
        bits = (values + 0).view(f"u{self.work_dtype.itemsize}")  # the sum turns -0 into 0
        sign = bits.dtype.type(1 << (self.bits - 1))
        return np.where(bits & sign, ~bits, bits | sign).astype(np.uint64)

    def to_values(self, keys: NDArray[np.uint64]) -> NDArray[np.float64]:
        if self.min_value is not None:
            return keys.astype(np.float64) + self.min_value
        bits = keys.astype(f"u{self.work_dtype.itemsize}")
        sign = bits.dtype.type(1 << (self.bits - 1))
        return np.where(bits & sign, bits ^ sign, ~bits).view(self.work_dtype).astype(np.float64)


class AdaptiveBins(NamedTuple):
    """Ranges of keys, narrow where pixels are many. kernels/pointwise/radix_bins.cu finds the same ones.

    A key's first `BIN_BITS` give its bin. Each level of `splits` then tells, for every bin so far,
    by how many further bits it is divided.
    """

    splits: tuple[NDArray[np.uint8], ...] = ()
    size: int = BINS

    def refined(self, filled: NDArray[np.int32], counts: NDArray[np.int64]) -> "AdaptiveBins":
        """With each of the filled bins split into about as many parts as its share of `BINS`."""
        bits = np.log2(np.maximum(BINS * counts / counts.sum(), 1)).astype(np.int64)
        split = np.zeros(self.size, np.uint8)
        split[filled] = bits
        return AdaptiveBins((*self.splits, split), self.size + int((2**bits - 1).sum()))


def first_parts(split: NDArray[np.uint8]) -> NDArray[np.int32]:
    """For each bin, the number of its first part in the next level."""
    parts = np.int32(1) << split.astype(np.int32)
    return np.asarray(parts.cumsum(dtype=np.int32) - parts)
