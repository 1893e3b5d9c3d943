"""Describes a result's file to its writer: the bands, their type, and blocks of their pixels."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from rasterio.enums import ColorInterp

from ..core.dtypes import Types
from ..core.image import Array, Number


class BandInfo(NamedTuple):
    """The metadata of one band. A stored value means `value * scale + offset`, in `unit`."""

    description: str | None = None
    colour: ColorInterp = ColorInterp.undefined
    scale: float = 1.0
    offset: float = 0.0
    unit: str | None = None
    origin: int | None = None
    """The number of the source's band whose tags this one inherits, if there is one."""


class OutputBlock(NamedTuple):
    """A rectangle of a result in all its bands, ready to be written."""

    pixels: Array
    """The values, shaped (bands, y, x)."""
    valid: Array | None
    """The file's mask, shaped (y, x), or None if the file has none."""

    @property
    def arrays(self) -> list[Array]:
        return [self.pixels] if self.valid is None else [self.pixels, self.valid]

    def moved(self, move: Callable[[Array], Array]) -> "OutputBlock":
        """Return the block with `move` applied to its pixels and to its mask."""
        return OutputBlock(move(self.pixels), None if self.valid is None else move(self.valid))

    def assign(self, other: "OutputBlock") -> None:
        """Copy a block of the same shape into this one."""
        for ours, theirs in zip(self.arrays, other.arrays, strict=True):
            ours[...] = theirs

    def part(self, rows: slice, columns: slice) -> "OutputBlock":
        """Return a view of some of its rows and columns."""
        return self.moved(lambda array: array[..., rows, columns])


class OutputProfile(NamedTuple):
    """The bands and the type of a result's file, and how it marks missing pixels.

    The bands of the first result come first, then those of the next. Alpha is last.
    """

    types: Types
    results: int
    """The number of results that the last step has."""
    bands_per_result: int
    has_alpha: bool = False
    has_mask: bool = False
    alpha_opaque: int = 255
    """The value of an opaque pixel in the source's alpha band."""
    can_be_averaged: bool = True
    """Whether overviews may hold means. The mean of two classes, or of two angles, is neither."""
    is_boolean: bool = False
    """Whether the file holds 1 where a result is not 0."""

    @property
    def computed_types(self) -> Types:
        """The types for the steps. Booleans are made afterwards, from unrounded results."""
        types = self.types
        return (
            types._replace(result=types.work_dtype, result_nodata=None)
            if self.is_boolean
            else types
        )

    @property
    def bands(self) -> int:
        return self.results * self.bands_per_result + self.has_alpha

    @property
    def pixel_bytes(self) -> int:
        """The bytes that a block takes for one pixel in all bands, with its mask."""
        return self.bands * self.types.result.itemsize + self.has_mask

    @property
    def nodata(self) -> Number | None:
        """The nodata value that the file declares."""
        types = self.types
        is_nan = types.result_nodata is None and types.result.kind in "fc"
        return math.nan if is_nan else types.result_nodata

    @property
    def needs_nodata_mask(self) -> bool:
        """Whether the file marks missing pixels apart from their values, by alpha or a mask."""
        return self.has_alpha or self.has_mask

    def allocate_block(self, height: int, width: int, allocator: Any = np) -> OutputBlock:
        """Return an uninitialised block with the file's bands and type, from NumPy or a backend."""
        pixels = allocator.empty((self.bands, height, width), self.types.result)
        valid = allocator.empty((height, width), np.dtype(bool)) if self.has_mask else None
        return OutputBlock(pixels, valid)
