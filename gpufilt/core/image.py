"""The images that primitives read and write: pixels, with their borders and nodata values."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy array, or a CuPy array on the cuda backend."""
DType: TypeAlias = np.dtype[Any]
Number: TypeAlias = int | float

MODES = ("reflect", "mirror", "nearest", "wrap", "constant")

# GDAL treats a float as nodata if their relative difference is below about 5e-7.
_NODATA_CLEARANCE = 1e-6


class Border(NamedTuple):
    """The rule that extends an image beyond its edges. A `cval` of NaN means missing."""

    mode: str = "reflect"
    cval: float = 0.0

    @property
    def is_missing(self) -> bool:
        return self.mode == "constant" and self.cval != self.cval


class Source(NamedTuple):
    """An image to read. A primitive filters its last axes."""

    pixels: Array
    work_dtype: DType
    """The type to compute in: float32 or float64."""
    border: Border = Border()
    nodata: tuple[Number, Number] | None = None
    """The closed range of stored values that are missing, besides NaN and the infinities."""
    nodata_mask: Array | None = None
    """True where a pixel is missing."""

    @property
    def may_have_missing(self) -> bool:
        return (
            self.pixels.dtype.kind == "f"
            or self.nodata is not None
            or self.nodata_mask is not None
            or self.border.is_missing
        )

    def viewed(self, view: Callable[[Array], Array]) -> "Source":
        """Return the image with `view` applied to both its pixels and its nodata mask."""
        nodata_mask = None if self.nodata_mask is None else view(self.nodata_mask)
        return self._replace(pixels=view(self.pixels), nodata_mask=nodata_mask)

    def part(self, index: Any) -> "Source":
        return self.viewed(lambda array: array[index])


class Target(NamedTuple):
    """An image to write."""

    pixels: Array
    nodata: Number | None = None
    """The value to store for a missing result. By default it is NaN, or 0 in an integer type."""
    nodata_mask: Array | None = None
    """A mask that starts False and is set where a result is missing. A 0-D one flags any at all."""

    def viewed(self, view: Callable[[Array], Array]) -> "Target":
        """Return the image with `view` applied to its pixels, and to a nodata mask with axes."""
        nodata_mask = (
            self.nodata_mask
            if self.nodata_mask is None or self.nodata_mask.ndim == 0
            else view(self.nodata_mask)
        )
        return Target(view(self.pixels), self.nodata, nodata_mask)

    def part(self, index: Any) -> "Target":
        return self.viewed(lambda array: array[index])


class Encoding(NamedTuple):
    """The rules that turn computed results into stored values.

    A missing result is stored as `fill`. Valid results saturate at `lowest` and `highest`. Those
    strictly between `below` and `above` would be mistaken for `nodata`, so they move to whichever
    of the two is on their side of it.
    """

    fill: Number
    lowest: float
    highest: float
    below: float = 0.0
    nodata: float = 0.0
    above: float = 0.0


@lru_cache(maxsize=256)
def encoding(dtype: DType, nodata: Number | None) -> Encoding:
    """Return the rules for storing results in `dtype`, so that no valid one reads as `nodata`.

    The reference and the kernels share this function, so their agreement does not test it.
    `test_encoding_against_literal_values` in tests/core/test_image.py does.
    """
    is_float = dtype.kind == "f"
    limits: Any = np.finfo(dtype) if is_float else np.iinfo(dtype)
    lowest, highest = float(limits.min), float(limits.max)
    if nodata is None:
        return Encoding(np.nan if is_float else 0, lowest, highest)
    if not np.isfinite(float(nodata)):
        return Encoding(nodata, lowest, highest)

    centre = float(nodata)
    if is_float:
        gap = max(abs(centre) * _NODATA_CLEARANCE, float(limits.smallest_normal))
    else:
        gap = max(1.0, float(np.spacing(abs(centre))))  # doubles skip integers beyond 2**53
    below, above = centre - gap, centre + gap
    if below < lowest:
        return Encoding(nodata, above, highest)
    if above > highest:
        return Encoding(nodata, lowest, below)
    return Encoding(nodata, lowest, highest, below, centre, above)
