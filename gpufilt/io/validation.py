"""Refuses, from the header alone, a file that cannot be filtered as one image."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..core.memory import format_bytes
from . import paths

MAX_SIDE = 1 << 24
MAX_VALUES = 1 << 38
"""The limit on width times height times bands."""
MAX_COMPRESSION = 10_000
"""The highest ratio of compression that is believed. Deflate reaches about 1,000 on a constant."""
TRUSTED_BYTES = 16 << 30
"""A header that claims less is believed whatever the file's size."""

_POINT_TO_OTHER_FILES = ("VRT", "GTI", "WMS", "WMTS", "WCS", "STACIT", "STACTA", "SENTINEL2")
_LISTED_PARTS = 30


def validate_header(name: str, dataset: Any, files: list[str]) -> None:
    """Raise ValueError for a collection of images, an absurd size, or a truncated ENVI file."""
    _refuse_collections(name, dataset)
    width, height, count = dataset.width, dataset.height, dataset.count
    claim = f"its header claims {width:,} x {height:,} pixels in {count} band{'s' * (count > 1)}"
    if max(width, height) > MAX_SIDE or width * height * count > MAX_VALUES:
        raise ValueError(
            f"{claim}; the limits are {MAX_SIDE:,} a side and {MAX_VALUES:,} values in all"
        )
    value_bytes = 4 if "_int16" in dataset.dtypes[0] else np.dtype(dataset.dtypes[0]).itemsize
    claimed = width * height * count * value_bytes
    if dataset.driver == "ENVI" and os.path.isfile(files[0]):
        _refuse_truncated_envi(dataset, Path(files[0]), claimed)
    is_one_file = dataset.driver not in _POINT_TO_OTHER_FILES and os.path.isfile(name)
    if claimed > TRUSTED_BYTES and is_one_file:
        held = sum(Path(file).stat().st_size for file in files if os.path.isfile(file))
        if claimed > MAX_COMPRESSION * held:
            raise ValueError(
                f"{claim}, which is {format_bytes(claimed)}, but the file holds "
                f"{format_bytes(held)}; if it really is that sparse, give a VRT of it"
            )


def _refuse_collections(name: str, dataset: Any) -> None:
    """Refuse a file of several pages or variables, and tell how to name one of them."""
    tags = dataset.tags(ns="SUBDATASETS")
    parts = [part for key, part in tags.items() if key.endswith("_NAME")]
    if dataset.count and (dataset.driver != "GTiff" or len(parts) < 2):
        return
    if not parts:
        raise ValueError("it has no raster bands")
    parts = [part.replace(paths.absolute(name), name) for part in parts]
    if dataset.count:
        raise ValueError(
            f"it holds {len(parts)} pages; give those to filter by their names, "
            f"from '{parts[0]}' to '{parts[-1]}'"
        )
    listed = ", ".join(part.rpartition(":")[2] for part in parts[:_LISTED_PARTS])
    raise ValueError(
        f"it holds {len(parts)} variables ({listed}{', ...' * (len(parts) > _LISTED_PARTS)}); "
        f"give those to filter by their names, such as '{parts[0]}'"
    )


def _refuse_truncated_envi(dataset: Any, file: Path, claimed: int) -> None:
    """Refuse a file that is shorter than its header says. GDAL would pad it with zeros."""
    header = dataset.tags(ns="ENVI")
    needed, held = claimed + int(header.get("header_offset", 0)), file.stat().st_size
    if held < needed and header.get("file_compression", "0") == "0":
        raise ValueError(f"it is cut short: its header needs {needed:,} bytes, and it has {held:,}")
