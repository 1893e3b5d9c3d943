"""Writes a small GeoTIFF in one piece, and reads a tag back. Results are written by `tiff`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import rasterio
from numpy.typing import NDArray
from rasterio.errors import RasterioError

from ..core.image import Number
from . import atomic


def write_array(
    path: Path,
    pixels: NDArray[Any],
    *,
    crs: str,
    transform: Sequence[float],
    nodata: Number | None = None,
    tags: Mapping[str, str] | None = None,
) -> None:
    """Write an array of shape (bands, y, x) atomically, as an uncompressed GeoTIFF.

    `transform` holds the six coefficients of the geotransform, in the order of `rasterio.Affine`.
    """
    count, height, width = pixels.shape
    affine = rasterio.Affine(*transform)
    with rasterio.MemoryFile() as file:
        with file.open("GTiff", width, height, count, crs, affine, pixels.dtype, nodata) as dataset:
            dataset.write(pixels)
            dataset.update_tags(**(tags or {}))
        atomic.write_atomically(path, bytes(file.getbuffer()))


def read_tag(path: Path, key: str) -> str | None:
    """Return one tag of a GeoTIFF, or None if it has no such tag or cannot be opened."""
    with (
        suppress(RasterioError),
        rasterio.open(path.absolute(), driver="GTiff", GEOREF_SOURCES="NONE") as dataset,
    ):
        value: str | None = dataset.get_tag_item(key)
        return value
    return None
