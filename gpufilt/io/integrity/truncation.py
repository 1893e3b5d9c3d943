"""Refuses a file that is shorter than its header says, in the formats that GDAL would pad."""

import os
import re
from collections.abc import Callable
from contextlib import closing
from html import escape

import rasterio

from ...core.memory import round_up
from .. import libgdal
from ..blocks import value_bytes
from ..dataset import Dataset, open_dataset
from ..libgdal import VirtualFile
from . import imagine
from .netcdf import ClassicHeader

_PCRASTER_HEADER_BYTES = 256
_PCIDSK_BLOCK_BYTES = 512


def refuse_truncated(dataset: Dataset) -> None:
    """Raise ValueError if a file of the dataset is cut short, and GDAL would not say so."""
    if dataset.driver in _CHECKS and dataset.listed_files and dataset.count:
        _CHECKS[dataset.driver](dataset, dataset.listed_files[0])


def require_bytes(name: str, needed: int) -> None:
    """Raise ValueError unless a file has so many bytes.

    The last of them is read, since an archive that is cut short still lists the full size.
    """
    with VirtualFile(name) as file:
        file.seek(max(needed - 1, 0))
        if file.read(1) or not needed:
            return
        held = file.seek(0, os.SEEK_END)
    found = f"it has {held:,}" if held < needed else "its archive ends before them"
    raise ValueError(f"it is cut short: its header needs {needed:,} bytes, and {found}")


def _pixel_bytes(dataset: Dataset) -> int:
    """Return the bytes of all the pixels, if they are stored plainly."""
    return int(dataset.width * dataset.height * sum(map(value_bytes, dataset.dtypes)))


def _check_envi(dataset: Dataset, name: str) -> None:
    header = {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
    if _leading_integer(header.get("file_compression", "")):
        name = f"/vsigzip/{name}"
    require_bytes(name, _leading_integer(header.get("header_offset", "")) + _pixel_bytes(dataset))


def _leading_integer(text: str) -> int:
    """Return the number that a text starts with, or 0, as GDAL reads a header's."""
    match = re.match(r"\s*(\d+)", text)
    return int(match[1]) if match else 0


def _check_pcraster(dataset: Dataset, name: str) -> None:
    require_bytes(name, _PCRASTER_HEADER_BYTES + _pixel_bytes(dataset))


def _check_imagine(dataset: Dataset, name: str) -> None:
    with VirtualFile(name) as file:
        needed = imagine.end_of_blocks(file)
    require_bytes(name, needed)
    for spill in dataset.listed_files:
        if spill.lower().endswith(".ige"):
            require_bytes(spill, imagine.spill_file_bytes(dataset))


def _check_ilwis(dataset: Dataset, name: str) -> None:
    """GDAL reports a row that is absent, but not one that is partly there."""
    stem = os.path.splitext(name)[0]
    for data in (f"{stem}.mp#", *(f"{stem}_band_{band}.mp#" for band in dataset.indexes)):
        size = libgdal.file_size(data) or 0
        if 0 < -size % (dataset.width * dataset.height) < 8 * dataset.width < size:
            raise ValueError(f"it is cut short: {os.path.basename(data)} ends within a row")


def _check_sqlite(dataset: Dataset, name: str) -> None:
    """SQLite reports a page that is absent, but not one that is partly there."""
    with VirtualFile(name) as file:
        page, size = int.from_bytes(file.read(18)[16:]), file.seek(0, os.SEEK_END)
    require_bytes(name, round_up(size, 1 << 16 if page == 1 else page))


def _check_pcidsk(dataset: Dataset, name: str) -> None:
    with VirtualFile(name) as file:
        blocks = _leading_integer(libgdal.decode(file.read(32)[16:]))
    band_files = [file for file in dataset.listed_files if re.search(r"\.\d{3}$", file)]
    if len(band_files) == dataset.count:
        for file_name, dtype in zip(band_files, dataset.dtypes, strict=True):
            require_bytes(file_name, dataset.width * dataset.height * value_bytes(dtype))
    try:
        require_bytes(name, blocks * _PCIDSK_BLOCK_BYTES)
    except ValueError:
        # The header also counts room for tiles, or for overviews, that were never written.
        has_tiles = dataset.block_shapes[0][0] > 1
        if not (has_tiles or dataset.overviews(1)) or _reads_beyond_end(dataset, name, blocks):
            raise


def _reads_beyond_end(dataset: Dataset, name: str, blocks: int) -> bool:
    """Return whether the pixels of a PCIDSK file change if it is continued with ones."""
    held, length = libgdal.file_size(name) or 0, blocks * _PCIDSK_BLOCK_BYTES
    continued = (
        f"<VSISparseFile><Length>{length}</Length>"
        f"<SubfileRegion><Filename>{escape(name, quote=False)}</Filename>"
        f"<RegionLength>{held}</RegionLength></SubfileRegion>"
        f"<ConstantRegion><DestinationOffset>{held}</DestinationOffset>"
        f"<RegionLength>{length - held}</RegionLength><Value>1</Value></ConstantRegion>"
        "</VSISparseFile>"
    )
    with (
        rasterio.MemoryFile(continued.encode()) as layout,
        closing(open_dataset(f"/vsisparse/{layout.name}")) as other,
    ):
        return held >= length or any(
            dataset.read(band, window=tile).tobytes() != other.read(band, window=tile).tobytes()
            for band in dataset.indexes
            for _, tile in dataset.block_windows(band)
        )


def _check_netcdf(dataset: Dataset, name: str) -> None:
    with VirtualFile(name) as file:
        magic = file.read(4)
        if not magic.startswith(b"CDF"):  # version 4 is HDF5, whose library checks the size
            return
        needed = ClassicHeader(file, version=magic[3]).end_of_data()
    require_bytes(name, needed)


_CHECKS: dict[str, Callable[[Dataset, str], None]] = {
    "ENVI": _check_envi,
    "GPKG": _check_sqlite,
    "HFA": _check_imagine,
    "ILWIS": _check_ilwis,
    "MBTiles": _check_sqlite,
    "PCRaster": _check_pcraster,
    "netCDF": _check_netcdf,
    "PCIDSK": _check_pcidsk,
}
