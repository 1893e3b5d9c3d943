"""The rules for storing results, which the reference and the kernels share."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpufilt.core.image import encoding

MAX32 = 3.4028234663852886e38
TINY32 = 2.0**-126


@pytest.mark.parametrize(
    ("dtype", "nodata", "expected"),
    [
        # The fields are fill, lowest, highest, below, nodata and above.
        ("uint8", None, (0, 0, 255, 0, 0, 0)),
        ("uint8", 0, (0, 1, 255, 0, 0, 0)),
        ("uint8", 255, (255, 0, 254, 0, 0, 0)),
        ("uint8", 1, (1, 0, 255, 0, 1, 2)),
        ("int16", -9999, (-9999, -32768, 32767, -10000, -9999, -9998)),
        ("int64", 2**60, (2**60, -(2**63), 2**63, 2**60 - 256, 2**60, 2**60 + 256)),
        ("float32", None, (np.nan, -MAX32, MAX32, 0, 0, 0)),
        ("float32", -np.inf, (-np.inf, -MAX32, MAX32, 0, 0, 0)),
        ("float32", 0, (0, -MAX32, MAX32, -TINY32, 0, TINY32)),
        ("float32", -9999, (-9999, -MAX32, MAX32, -9999.009999, -9999, -9998.990001)),
        ("float32", -MAX32, (-MAX32, -0.999999 * MAX32, MAX32, 0, 0, 0)),
    ],
)
def test_encoding_against_literal_values(dtype, nodata, expected):
    rules = np.array(encoding(np.dtype(dtype), nodata), float)
    assert_allclose(rules, np.array(expected, float), rtol=1e-15 if dtype == "float32" else 0)
