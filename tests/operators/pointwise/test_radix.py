"""The radix keys, which all backends share, and their bins, against literal values and NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpufilt.backends import dispatch
from gpufilt.operators.pointwise.primitives import split_crowded
from gpufilt.operators.pointwise.radix import BINS, RadixKeys


@pytest.mark.parametrize(
    ("stored", "work", "bits", "values", "expected"),
    [
        ("u1", "f4", 8, [0, 255], [0, 255]),
        ("i1", "f4", 8, [-128, 0, 127], [0, 128, 255]),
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


@pytest.mark.parametrize("name", ["cpu", "numpy"])
def test_a_bin_is_split_by_its_share_of_the_pixels(name):
    # Of 65,536 bins, these shares are 49,152, just under 16,384, and less than one.
    counts = np.zeros((1, 2, BINS), np.int64)
    counts[0, [0, 1, 1, 0], [2, 2, 5, 900]] = 700_000, 50_000, 249_999, 1
    firsts, bits = np.divmod(split_crowded(dispatch.get_backend(name), counts)[0], 32)
    assert {int(index): bits[index] for index in np.flatnonzero(bits)} == {2: 15, 5: 13}
    assert firsts[:7].tolist() == [0, 1, 2, 32_770, 32_771, 32_772, 40_964]
    assert firsts[-1] == 65_533 + 32_768 + 8_192
