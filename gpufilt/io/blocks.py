"""Tells what GDAL needs to decode a file, which depends on how the file is laid out."""

import math
from typing import NamedTuple

import numpy as np
from rasterio.enums import Interleaving

from . import jpeg2000, libgdal
from .dataset import Dataset

_DECODED_FROM_THE_START = ("PNG", "JPEG", "GIF", "BIGGIF", "AAIGrid", "XYZ")
_DECODED_WHOLE = ("GIF", "GRIB", "WEBP")
_SMALL_BLOCK_BYTES = 1 << 20
"""The buffers for a block of up to this size count as part of the process's own memory."""
_OPENJPEG_VALUE_BYTES = 4


class Decoding(NamedTuple):
    """What one thread needs to decode any part of a file."""

    buffer_bytes: int = 0
    """The bytes that GDAL holds, beyond its block cache and the pixels that were asked for."""
    is_sequential: bool = False
    """Whether the file can only be decoded from its start."""
    cached_bytes: int = 0
    """The part of `buffer_bytes` that must fit in GDAL's cache, or each band is decoded apart."""

    def join(self, other: "Decoding") -> "Decoding":
        """Return what a thread needs that decodes both files in turn."""
        return Decoding(
            max(self.buffer_bytes, other.buffer_bytes),
            self.is_sequential or other.is_sequential,
            max(self.cached_bytes, other.cached_bytes),
        )


def value_bytes(dtype: str) -> int:
    """Return the size of one value of a type that rasterio names."""
    return 4 if dtype == "complex_int16" else np.dtype(dtype).itemsize


def decoding_of(dataset: Dataset) -> Decoding:
    """Return what decoding a dataset takes.

    GDAL holds a block as it is stored, and decoded. If the block has several bands, it also holds
    one of them apart. In a file of one strip, each of these is as large as the image.
    """
    if not dataset.count:
        return Decoding()
    if dataset.driver == jpeg2000.DRIVER:
        return _decoding_of_jpeg_2000(dataset)
    is_whole = dataset.driver in _DECODED_WHOLE
    is_sequential = dataset.driver in _DECODED_FROM_THE_START
    shape = dataset.shape if is_whole else dataset.block_shapes[0]
    band = math.prod(shape) * value_bytes(dataset.dtypes[0])
    has_all_bands = dataset.count > 1 and dataset.interleaving == Interleaving.pixel
    block = band * dataset.count if has_all_bands else band
    if strip := _split_strip_bytes(dataset):
        return Decoding(strip, is_sequential=True)
    if block <= _SMALL_BLOCK_BYTES:
        return Decoding(0, is_sequential)
    stored = min(block, _file_bytes(dataset) or block)
    return Decoding(stored + block + band * has_all_bands, is_sequential)


def _decoding_of_jpeg_2000(dataset: Dataset) -> Decoding:
    """OpenJPEG holds a tile as it is stored, and decodes a block in all bands to 32 bits."""
    values = math.prod(dataset.block_shapes[0]) * dataset.count
    block = values * value_bytes(dataset.dtypes[0])
    stored = block
    if dataset.block_shapes[0] != dataset.shape and jpeg2000.is_one_tile(dataset.gdal_name):
        stored = _file_bytes(dataset) or block
    if max(block, stored) <= _SMALL_BLOCK_BYTES:
        return Decoding()
    cached = block if dataset.count > 1 else 0
    return Decoding(stored + values * _OPENJPEG_VALUE_BYTES + block, cached_bytes=cached)


def _file_bytes(dataset: Dataset) -> int | None:
    return next(map(libgdal.file_size, dataset.listed_files), None)


def _split_strip_bytes(dataset: Dataset) -> int:
    """Return the stored size of a tall TIFF's only strip, if GDAL presents it row by row, or 0."""
    if dataset.driver != "GTiff" or dataset.block_shapes[0][0] > 1 or dataset.height == 1:
        return 0
    first, second = (dataset.get_tag_item(f"BLOCK_SIZE_0_{y}", "TIFF", bidx=1) for y in (0, 1))
    return int(first or 0) if second is None else 0
