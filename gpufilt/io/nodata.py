"""Finds the values that GDAL takes for a band's nodata value."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.dtypes import resolve_types
from ..core.image import DType, Number

_TOLERANCE = 2 * np.finfo(np.float32).eps
"""GDAL takes two floats of any width for equal if they differ by less than this times their sum."""


@lru_cache(maxsize=64)
def missing_range(dtype: DType, nodata: Number | None) -> tuple[Number, Number] | None:
    """Return the closed range of values of this type that stand for `nodata`, if there are any."""
    exact = resolve_types(dtype, nodata, None, None).missing
    if exact is None or nodata is None or dtype.kind != "f" or not nodata:
        return exact
    largest = np.finfo(dtype).max
    size = dtype.type(min(abs(nodata), float(largest)))
    low, high = (_farthest_match(size, limit) for limit in (dtype.type(0), largest))
    low, high = (low, high) if nodata > 0 else (-high, -low)
    return min(low, exact[0]), max(high, exact[1])


def _farthest_match(nodata: Any, limit: Any) -> float:
    """Return the last float that GDAL takes for `nodata` on the way to `limit`, by bisection.

    No formula gives it: GDAL's arithmetic rounds, and near the largest float its sum overflows.
    """
    bits = np.dtype(f"i{nodata.itemsize}")  # positive floats are ordered as their bits are

    def matches(number: int) -> bool:
        value = bits.type(number).view(nodata.dtype)
        with np.errstate(over="ignore", under="ignore"):
            return bool(abs(value - nodata) < _TOLERANCE * (value + nodata))

    inside, outside = int(nodata.view(bits)), int(limit.view(bits))
    outside += outside >= inside
    while abs(outside - inside) > 1:
        middle = (inside + outside) // 2
        inside, outside = (middle, outside) if matches(middle) else (inside, middle)
    return float(bits.type(inside).view(nodata.dtype))


def is_nodata(pixels: NDArray[Any], nodata: Number | None) -> Any:
    """Return where the pixels stand for `nodata`, or False if none can."""
    missing = missing_range(pixels.dtype, nodata)
    return missing is not None and (pixels >= missing[0]) & (pixels <= missing[1])
