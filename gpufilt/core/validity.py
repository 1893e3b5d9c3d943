"""Missing values that one nodata value cannot describe: further fill values, and a valid range."""

import math
from typing import NamedTuple

import numpy as np

from .dtypes import missing_range
from .image import Array, Number


class Validity(NamedTuple):
    """A pixel is missing if it has one of the `fills`, or lies below `low` or above `high`."""

    fills: tuple[Number, ...] = ()
    low: float = -math.inf
    high: float = math.inf

    def missing_in(self, pixels: Array) -> Array:
        """Return True for each missing pixel of a NumPy, CuPy or Dask array."""
        with np.errstate(over="ignore"):  # a limit may lie beyond the pixels' type
            missing = (pixels.real < float(self.low)) | (pixels.real > float(self.high))
        for fill in self.fills:
            if (ends := missing_range(fill, pixels.dtype)) is not None:
                missing |= is_within(pixels, *ends)
        return missing


def is_within(pixels: Array, low: Number, high: Number) -> Array:
    """Return True for each pixel that is a real number from `low` to `high`."""
    if pixels.dtype.kind == "c":
        return is_within(pixels.real, low, high) & (pixels.imag == 0)
    return (pixels >= low) & (pixels <= high)
