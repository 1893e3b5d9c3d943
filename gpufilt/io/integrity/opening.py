"""Opens a dataset, and refuses one that GDAL could open only by leaving a part of it out."""

import os
import re
from collections.abc import Sequence

from rasterio.enums import MaskFlags
from rasterio.env import get_gdal_config
from rasterio.errors import RasterioError

from .. import libgdal, paths
from ..dataset import Dataset, open_dataset
from ..validation import POINT_TO_OTHER_FILES
from . import messages, network
from .truncation import refuse_truncated

_SIDECAR_BYTES = 1 << 20
"""So much of a sidecar holds all of a header or a world file, and the directory of a mask."""
_LOST_TILE = re.compile(r"Tile (?P<file>.*) not found on filesystem")
_TIFF_STARTS = (b"", b"II", b"MM")


def open_whole(name: str, bands: Sequence[int] | None = None, shared: bool = False) -> Dataset:
    """Open a dataset with all its sidecars, and with the files of these `bands` or of all."""
    with messages.listening() as heard:
        dataset = open_dataset(name, shared)
        try:
            if paths.is_remote(name) and _fetch_sidecars(dataset):
                dataset.close()  # its own request for a sidecar may have failed without a word
                dataset = open_dataset(name, shared)
            messages.refuse_damage(heard)
            _refuse_missing_tiles(dataset, bands, heard)
            _refuse_unreadable_mask(dataset)
            if not paths.is_remote(name):
                refuse_truncated(dataset)
        except BaseException:
            dataset.close()
            raise
    return dataset


def _takes_sidecars(dataset: Dataset) -> bool:
    """Return whether GDAL looks for files beside this one."""
    is_signed = "/vsicurl/" in dataset.gdal_name and "?" in dataset.gdal_name
    is_signed |= paths.NO_SIDECARS in dataset.gdal_name
    setting = get_gdal_config("GDAL_DISABLE_READDIR_ON_OPEN", normalize=False) or ""
    is_file = dataset.gdal_name in dataset.listed_files[:1]
    return is_file and not is_signed and setting.upper() != "EMPTY_DIR"


def _has_mask(dataset: Dataset) -> bool:
    return any(flags == [MaskFlags.per_dataset] for flags in dataset.mask_flag_enums)


def _fetch_sidecars(dataset: Dataset) -> bool:
    """Get a remote dataset's sidecars into GDAL's cache, and return whether it has any.

    It asks only for names that GDAL has asked for, so that an absent one costs no request.
    """
    if not _takes_sidecars(dataset) or dataset.driver in POINT_TO_OTHER_FILES:
        return False
    name, *others = dataset.listed_files
    names = [other for other in others if not other.lower().endswith(".ovr")]
    if not _has_mask(dataset):
        names.append(f"{name}.msk")
    if dataset.transform.is_identity:
        stem, extension = os.path.splitext(name)
        names += [f"{stem}{extension[:2]}{extension[-1:]}w", f"{name}w", f"{stem}.wld"]
    if dataset.crs is None and dataset.driver in ("AAIGrid", "EHdr"):
        names.append(f"{os.path.splitext(name)[0]}.prj")
    found = [network.fetch_start(sidecar, _SIDECAR_BYTES) for sidecar in names]
    return any(found)


def _refuse_missing_tiles(
    dataset: Dataset, bands: Sequence[int] | None, heard: list[messages.Message]
) -> None:
    """Refuse a Sentinel-2 product that lacks a file of these bands, which GDAL reads as zeros."""
    for message in heard:
        if lost := _LOST_TILE.match(message.text):
            unread = set(dataset.indexes).difference(bands or dataset.indexes)
            names = (dataset.get_tag_item("BANDNAME", bidx=band) for band in unread)
            # The file of band B3 has "_B03" in its name.
            band = re.findall(r"_B0?(\d+A?)[_.]", lost["file"])
            if not band or f"B{band[-1]}" not in names:
                raise FileNotFoundError(f"the file of a band is missing: {lost['file']}")


def _refuse_unreadable_mask(dataset: Dataset) -> None:
    """Refuse a dataset whose mask file GDAL has passed over because it is cut short."""
    mask = f"{dataset.gdal_name}.msk"
    if _has_mask(dataset) or not _takes_sidecars(dataset) or libgdal.file_size(mask) is None:
        return
    with libgdal.VirtualFile(mask) as file:
        if file.read(2) not in _TIFF_STARTS:  # some other program's file
            return
    try:
        open_dataset(mask).close()
    except RasterioError as error:
        raise OSError(f"its mask file cannot be read: {error}") from None
