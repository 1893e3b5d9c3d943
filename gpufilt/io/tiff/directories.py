"""Reads from a TIFF's header how its blocks are laid out, and enters where they lie."""

import io
import itertools
import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import tifftools
from numpy.typing import NDArray
from tifftools import Datatype, Tag

from ..reader import Shape

_IS_MASK = 4  # a bit of NewSubfileType
_BAND_INTERLEAVED = 2  # a value of PlanarConfig


class BlockLayout(NamedTuple):
    """How pixels are arranged in the blocks of a file, before these are compressed."""

    shape: Shape
    samples: int = 1
    """How many bands one block holds, pixel by pixel: one, or all."""
    predictor: int = 1
    """TIFF's number for it: 1 is none, 2 takes differences of values, and 3 of a float's bytes."""


class Directory:
    """One image of a tiled TIFF, which may be an overview or a mask.

    `offsets` and `sizes` are those of its encoded blocks, shaped (planes, down, across).
    """

    def __init__(self, tags: Mapping[int, Mapping[str, Any]]) -> None:
        def value(tag: Any, default: int = 1) -> int:
            return int(tags[tag.value]["data"][0]) if tag.value in tags else default

        bands = value(Tag.SamplesPerPixel)
        planes = bands if value(Tag.PlanarConfig) == _BAND_INTERLEAVED else 1
        block = value(Tag.TileLength), value(Tag.TileWidth)
        self.size: Shape = value(Tag.ImageLength), value(Tag.ImageWidth)
        self.layout = BlockLayout(block, bands // planes, value(Tag.Predictor))
        self.compression = value(Tag.Compression)
        self.is_mask = bool(value(Tag.NewSubfileType, 0) & _IS_MASK)
        counts = (math.ceil(side / step) for side, step in zip(self.size, block, strict=True))
        offsets = np.array(tags[Tag.TileOffsets.value]["data"], np.int64)
        self.offsets = offsets.reshape(planes, *counts)
        self.sizes = np.zeros_like(self.offsets)
        self._tables = [_table(tags[tag.value]) for tag in (Tag.TileOffsets, Tag.TileByteCounts)]

    def blocks(self, laid_out: NDArray[Any], top: int, left: int) -> "Blocks":
        """Return the blocks in an array (planes, down, across, ...) that begins at this pixel."""
        (height, width), (_, down, across, *_) = self.layout.shape, laid_out.shape
        y, x = top // height, left // width
        rows = laid_out.reshape(-1, height, width * self.layout.samples)
        return Blocks(self, np.s_[:, y : y + down, x : x + across], rows)

    def max_offset(self) -> int:
        """Return the largest offset that its table can hold."""
        return int(np.iinfo(self._tables[0][1]).max)

    def enter_into(self, header: bytearray) -> None:
        """Write the offsets and the sizes into the tables of the header."""
        if not self.sizes.all():
            raise OSError("some of its blocks did not reach the disk")
        for (position, dtype), values in zip(self._tables, (self.offsets, self.sizes), strict=True):
            np.frombuffer(header, dtype, values.size, position)[:] = values.ravel()


class Blocks(NamedTuple):
    """A rectangle of a directory's blocks, in all its planes."""

    directory: Directory
    region: tuple[slice, ...]
    """Their index into the directory's offsets."""
    contents: Any
    """An array of each block's rows. Once they are encoded, a list of each block's bytes."""

    def place(self, start: int) -> int:
        """Record that the encoded blocks lie end to end from this offset, and return their end."""
        sizes = list(map(len, self.contents))
        *offsets, end = itertools.accumulate(sizes, initial=start)
        self.directory.offsets[self.region].flat[:] = offsets
        self.directory.sizes[self.region].flat[:] = sizes
        return end


class Level(NamedTuple):
    """The full image or one of its overviews, with its mask if the file has one."""

    image: Directory
    mask: Directory | None

    @property
    def directories(self) -> list[Directory]:
        return [self.image, self.mask] if self.mask else [self.image]


def read_levels(header: bytes) -> list[Level] | None:
    """Return the levels, largest first, or None unless they are tiled and in native byte order."""
    parsed = tifftools.read_tiff(io.BytesIO(header))
    tags = [directory["tags"] for directory in parsed["ifds"]]
    is_native = parsed["bigEndian"] == (sys.byteorder == "big")
    if not is_native or not all(Tag.TileOffsets.value in each for each in tags):
        return None
    directories = list(map(Directory, tags))
    masks = {it.size: it for it in directories if it.is_mask}
    return [Level(it, masks.get(it.size)) for it in directories if not it.is_mask]


def _table(entry: Mapping[str, Any]) -> tuple[int, str]:
    """Return where in the header a tag's integers lie, and their type."""
    return entry.get("offset", entry["datapos"]), f"u{Datatype[entry['datatype']].size}"
