"""The PNG files of previews."""

from contextlib import suppress
from pathlib import Path

import rasterio
import rasterio.shutil
from rasterio.errors import RasterioError

from . import gdal

MARK = {"Software": "gpufilt"}


def is_ours(path: Path) -> bool:
    with gdal.configured(), suppress(RasterioError), rasterio.open(path, driver="PNG") as dataset:
        return bool(MARK.items() <= dataset.tags().items())
    return False
