"""Refuses, from the header alone, a file that cannot be filtered as one image."""

import os
from pathlib import Path

from ..core.memory import format_bytes
from . import libgdal, paths
from .blocks import value_bytes
from .dataset import Dataset

MAX_SIDE = 1 << 24
MAX_VALUES = 1 << 38
"""The limit on width times height times bands."""
MAX_COMPRESSION = 10_000
"""The highest ratio of compression that is believed. Deflate reaches about 1,000 on a constant."""
TRUSTED_BYTES = 16 << 30
"""A header that claims less is believed whatever the file's size."""

POINT_TO_OTHER_FILES = (
    *("DERIVED", "GDALG", "GTI", "STACIT", "STACTA", "VRT"),  # mosaics
    *("DIMAP", "ECRGTOC", "RCM", "RPFTOC", "RS2", "SAFE", "SENTINEL2", "TSX"),  # products
    *("DAAS", "EEDAI", "PLMOSAIC", "WCS", "WMS", "WMTS"),  # services
)
"""The drivers whose own file holds no pixels."""

_LISTED_PARTS = 30


def validate_header(name: str, dataset: Dataset) -> None:
    """Raise ValueError for a collection of images, or for an absurd size."""
    _refuse_collections(name, dataset)
    width, height, count = dataset.width, dataset.height, dataset.count
    claim = f"its header claims {width:,} x {height:,} pixels in {count} band{'s' * (count > 1)}"
    if max(width, height) > MAX_SIDE or width * height * count > MAX_VALUES:
        raise ValueError(
            f"{claim}; the limits are {MAX_SIDE:,} a side and {MAX_VALUES:,} values in all"
        )
    claimed = width * height * count * value_bytes(dataset.dtypes[0])
    if claimed > TRUSTED_BYTES and dataset.driver not in POINT_TO_OTHER_FILES:
        held = _stored_bytes(name, dataset)
        if held and claimed > MAX_COMPRESSION * held:
            raise ValueError(
                f"{claim}, which is {format_bytes(claimed)}, but the file holds "
                f"{format_bytes(held)}; if it really is that sparse, give a VRT of it"
            )


def _stored_bytes(name: str, dataset: Dataset) -> int:
    """Return the bytes that a dataset is stored in, or 0 if they cannot be counted."""
    files = dataset.listed_files
    local = paths.local_file(files[0] if files else name)
    if dataset.driver == "Zarr":  # GDAL does not list its chunks
        if local is None or local not in files:
            return os.path.getsize(local) if local else 0
        folder = Path(local) if os.path.isdir(local) else Path(local).parent
        return sum(chunk.stat().st_size for chunk in folder.rglob("*") if chunk.is_file())
    held = sum(libgdal.file_size(file) or 0 for file in files if not os.path.isdir(file))
    if local and os.path.isfile(local) and local not in files:  # an archive, or a container
        return min(held or os.path.getsize(local), os.path.getsize(local))
    return held


def _refuse_collections(name: str, dataset: Dataset) -> None:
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
