"""Opens a dataset whose properties are GDAL's own, whatever their encoding or precision."""

import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from rasterio._path import _parse_path
from rasterio.crs import CRS
from rasterio.env import ensure_env_with_credentials, get_gdal_config, hasenv
from rasterio.io import DatasetReader

from ..core.image import DType, Number
from . import libgdal, paths
from .gdal import LISTING_LIMIT, context_number

T = TypeVar("T")

SHOW_VERTICAL = {"GTIFF_REPORT_COMPD_CS": "YES"}
_NO_LISTING = "GDAL_DISABLE_READDIR_ON_OPEN"
_READ_AS = {"complex_int16": "complex64", "float16": "float32"}


class Dataset(DatasetReader):  # type: ignore[misc]
    """A rasterio dataset that also reads Latin-1 text, and 64-bit nodata values exactly.

    If it is `shared`, asking GDAL for these does not open the file a second time. But all shared
    datasets of one name and thread are then the same one inside GDAL.
    """

    def __init__(self, name: str, shared: bool) -> None:
        self.gdal_name = gdal_name(name)
        self._flags = libgdal.SHARED * shared
        if shared and paths.is_remote(name):
            # Rasterio holds the GIL while it waits for a header. That stops all other threads, for
            # ever if one of them holds GDAL's lock on the network and has a message to log.
            with suppress(OSError):  # rasterio words the error
                self.handle.load_header()
        super().__init__(_parse_path(name), sharing=shared)
        if shared:
            _ = self.handle  # now, while the credentials for a remote file are in force

    @cached_property
    def handle(self) -> libgdal.Handle:
        return libgdal.Handle(self.gdal_name, self._flags)

    @cached_property
    def listed_files(self) -> list[str]:
        """The same as `files`, which GDAL works out anew each time."""
        return list(self.files)

    def read_crs(self) -> Any:
        try:
            return super().read_crs()
        except UnicodeDecodeError:
            return CRS.from_wkt(self.handle.wkt())

    def dtype_of(self, band: int) -> DType:
        """Return the type to read a band in. Half floats are widened, as older GDALs do."""
        name = self.dtypes[band - 1]
        dtype: DType = np.dtype(_READ_AS.get(name, name))
        return dtype

    def exact_nodata(self, band: int) -> Number | None:
        """Return the value that GDAL masks in a band. In integers, it drops any fraction."""
        dtype = self.dtypes[band - 1]
        if dtype in ("int64", "uint64"):
            return self.handle.nodata_64(band, is_signed=dtype == "int64")
        value: float | None = self.nodatavals[band - 1]
        if value is not None and value % 1 > 0 and dtype.startswith(("int", "uint")):
            return int(value)
        return value

    def close(self) -> None:
        if handle := self.__dict__.pop("handle", None):
            handle.close()
        super().close()


def gdal_name(name: str) -> str:
    """Return a name as GDAL spells it, with "/vsicurl/" before a URL, for example."""
    return str(_parse_path(name).as_vsi())


def open_dataset(name: str, shared: bool = False, shows_vertical: bool = True) -> Dataset:
    """Open a raster for its metadata, by any name that GDAL or rasterio knows.

    Unless it `shows_vertical`, GDAL leaves out the vertical system of a GeoTIFF 1.0.
    """

    def load(name: str) -> Dataset:
        dataset = Dataset(name, shared)
        _ = dataset.mask_flag_enums, dataset.listed_files  # GDAL puts off reading these
        return dataset

    with libgdal.thread_settings(SHOW_VERTICAL if shows_vertical else {}):
        return _open(name, load)


def open_handle(name: str, needs_mask: bool) -> libgdal.Handle:
    """Open a raster only for its pixels, which is quicker."""

    def load(name: str) -> libgdal.Handle:
        handle = libgdal.Handle(gdal_name(name))
        if needs_mask:
            handle.has_mask(1)  # GDAL puts off looking for its file
        return handle

    return _open(name, load)


def _open(name: str, opener: Callable[[str], T]) -> T:
    """Call `opener` so that GDAL finds the file, its sidecars and any credentials."""
    with_credentials: Callable[[str], T] = ensure_env_with_credentials(opener)
    if not paths.is_path(name):
        return with_credentials(paths.guard_curl_options(paths.absolute(name)))
    if not os.path.exists(name):
        raise FileNotFoundError("there is no such file")
    # In a relative path, rasterio would take a colon for the end of a URL's scheme.
    name = paths.absolute(name)
    with libgdal.thread_settings(_listing_settings(name)):
        # Entering a new Env takes as long as a small file does.
        return opener(name) if hasenv() else with_credentials(name)


def _listing_settings(name: str) -> dict[str, str]:
    """Return the settings with which GDAL finds the sidecars of a local file, in whatever case."""
    folder, file = os.path.split(name)
    if (mixed := _stems_in_mixed_case(folder, context_number())) is None:
        return {}
    if _stem(file).lower() in mixed:
        return {"GDAL_READDIR_LIMIT_ON_OPEN": "0"}
    # GDAL would begin to list the folder only to give up. Other formats may open other folders.
    is_in_vain = (
        file.lower().endswith((".tif", ".tiff"))
        and get_gdal_config("GDAL_READDIR_LIMIT_ON_OPEN") == LISTING_LIMIT
        and get_gdal_config(_NO_LISTING) is None
    )
    return {_NO_LISTING: "YES"} if is_in_vain else {}


def _stem(file: str) -> str:
    return file.partition(".")[0]


@lru_cache(maxsize=256)
def _stems_in_mixed_case(folder: str, context: int) -> frozenset[str] | None:
    """Return, in lower case, the stems whose sidecars GDAL finds only by listing the folder.

    In a large folder GDAL probes for the names that it expects, and so misses those in another
    case. Listing it for every scene would take quadratic time. So it is listed once in each
    `context`, to find the few scenes that need more. Return None if the folder is not large.
    """
    try:
        files = os.listdir(folder)
    except OSError:
        return None
    if len(files) + 2 <= LISTING_LIMIT:  # GDAL also counts "." and ".."
        return None
    groups = defaultdict(list)
    for file in files:
        groups[_stem(file).lower()].append(file)

    def is_mixed(group: list[str]) -> bool:
        spellings = {_stem(file) for file in group}
        extensions = "".join(file.partition(".")[2] for file in group)
        return len(spellings) > 1 or extensions != extensions.lower()

    return frozenset(stem for stem, group in groups.items() if len(group) > 1 and is_mixed(group))
