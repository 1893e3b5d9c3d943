"""Writes the PNG files of previews, and recognises them again."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import NDArray
from rasterio.errors import RasterioError

from . import atomic, gdal

_MARK = {"Software": "gpufilt"}


def write(path: Path, picture: NDArray[np.uint8]) -> None:
    """Write a picture of shape (bands, y, x) atomically, and mark it as made by gpufilt."""
    bands, height, width = picture.shape
    with (
        gdal.configured(),
        rasterio.open("", "w+", "MEM", width, height, bands, dtype="uint8") as dataset,
        rasterio.MemoryFile(ext="png") as file,
    ):
        dataset.write(picture)
        dataset.update_tags(**_MARK)
        rasterio.shutil.copy(dataset, file.name, driver="PNG", WRITE_METADATA_AS_TEXT="YES")
        atomic.write_atomically(path, bytes(file.getbuffer()))


def is_ours(path: Path) -> bool:
    """Return whether the file is a PNG that `write` made."""
    with gdal.configured(), suppress(RasterioError), rasterio.open(path, driver="PNG") as dataset:
        return bool(_MARK.items() <= dataset.tags().items())
    return False
