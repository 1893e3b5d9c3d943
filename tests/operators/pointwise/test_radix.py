"""The radix keys and bins, which all backends share, against literal values and NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpufilt.operators.pointwise.radix import AdaptiveBins, RadixKeys, first_parts


@pytest.mark.parametrize(
    ("stored", "work", "bits", "values", "expected"),
    [
        ("u1", "f4", 16, [0, 255], [0, 255]),
        ("i1", "f4", 16, [-128, 0, 127], [0, 128, 255]),
        ("i2", "f8", 16, [-32768, 0, 32767], [0, 32768, 65535]),
        ("f4", "f4", 32, [-1, -0.0, 0, 1], [0x407FFFFF, 0x80000000, 0x80000000, 0xBF800000]),
        ("i4", "f8", 64, [-2, 0, 1], [0x3FFFFFFFFFFFFFFF, 1 << 63, 0xBFF0000000000000]),
    ],
)
def test_keys_have_these_values(stored, work, bits, values, expected):
    keys = RadixKeys.of(np.dtype(stored), np.dtype(work))
    assert keys.bits == bits
    assert keys.from_values(np.array(values, work)).tolist() == expected
    assert keys.to_values(np.array(expected, np.uint64)).tolist() == values


@pytest.mark.parametrize("dtype", [np.dtype("f4"), np.dtype("f8")])
def test_keys_sort_as_numpy_sorts_their_values(dtype):
    random, limits = np.random.default_rng(0), np.finfo(dtype)
    spread = random.normal(size=500) * 10 ** random.uniform(-30, 30, 500)
    extremes = [limits.min, limits.max, limits.smallest_subnormal, -limits.smallest_subnormal, 0]
    values, keys = np.array([*spread, *extremes], dtype), RadixKeys.of(dtype, dtype)
    assert_array_equal(keys.to_values(np.sort(keys.from_values(values))), np.sort(values))


def test_a_bin_is_split_by_its_share_of_the_pixels():
    # Of 65,536 bins, these shares are 49,152, just under 16,384, and less than one.
    bins = AdaptiveBins().refined(np.int32([2, 5, 9]), np.int64([750_000, 249_999, 1]))
    (split,) = bins.splits
    assert {int(index): split[index] for index in np.flatnonzero(split)} == {2: 15, 5: 13}
    assert bins.size == 65_534 + 32_768 + 8_192

    again = bins.refined(np.int32([100_000]), np.int64([7]))
    assert [len(level) for level in again.splits] == [65_536, bins.size]
    assert again.size == bins.size - 1 + 65_536


def test_the_parts_of_bins_are_numbered_in_order():
    assert first_parts(np.uint8([0, 2, 0, 16, 1])).tolist() == [0, 1, 5, 6, 65_542]
