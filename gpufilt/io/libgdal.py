"""Calls the few functions of GDAL's C library that rasterio does not offer.

The library is the one that rasterio has loaded, so the two share their settings and caches.
"""

import ctypes
import ctypes.util
import io
import itertools
import os
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from ctypes import POINTER, c_char_p, c_double, c_int, c_int64, c_size_t, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio._base
from numpy.typing import NDArray
from rasterio.dtypes import dtype_rev

from ..core.image import DType

Window = tuple[tuple[int, int], tuple[int, int]]
"""The start and the stop of some rows, and of some columns."""

_RASTER_IO = (c_void_p, c_int, *[c_int] * 4, c_void_p, *[c_int] * 3)
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, and then the arguments
    "CPLErrorReset": (None,),
    "CPLGetLastErrorMsg": (c_char_p,),
    "CPLGetLastErrorType": (c_int,),
    "CPLGetThreadLocalConfigOption": (c_char_p, c_char_p, c_char_p),
    "CPLPopErrorHandler": (None,),
    "CPLPushErrorHandler": (None, c_void_p),
    "CPLSetThreadLocalConfigOption": (None, c_char_p, c_char_p),
    "CSLDestroy": (None, c_void_p),
    "GDALClose": (c_int, c_void_p),
    "GDALCreateCopy": (c_void_p, c_void_p, c_char_p, c_void_p, c_int, *[c_void_p] * 3),
    "GDALCreateDatasetMaskBand": (c_int, c_void_p, c_int),
    "GDALDatasetRasterIOEx": (c_int, *_RASTER_IO, c_int, POINTER(c_int), *[c_int64] * 3, c_void_p),
    "GDALGetCacheMax64": (c_int64,),
    "GDALGetDescription": (c_char_p, c_void_p),
    "GDALGetDriverByName": (c_void_p, c_char_p),
    "GDALGetFileList": (c_void_p, c_void_p),
    "GDALGetMaskBand": (c_void_p, c_void_p),
    "GDALGetMaskFlags": (c_int, c_void_p),
    "GDALGetMetadata": (POINTER(c_char_p), c_void_p, c_char_p),
    "GDALGetMetadataDomainList": (c_void_p, c_void_p),
    "GDALGetProjectionRef": (c_char_p, c_void_p),
    "GDALGetRasterBand": (c_void_p, c_void_p, c_int),
    "GDALGetRasterNoDataValueAsInt64": (c_int64, c_void_p, POINTER(c_int)),
    "GDALGetRasterNoDataValueAsUInt64": (c_uint64, c_void_p, POINTER(c_int)),
    "GDALGetRasterUnitType": (c_char_p, c_void_p),
    "GDALGetSpatialRef": (c_void_p, c_void_p),
    "GDALOpenEx": (c_void_p, c_char_p, c_int, c_void_p, c_void_p, c_void_p),
    "GDALRasterIOEx": (c_int, *_RASTER_IO, c_int64, c_int64, c_void_p),
    "GDALSetCacheMax64": (None, c_int64),
    "GDALSetRasterNoDataValueAsInt64": (c_int, c_void_p, c_int64),
    "GDALSetRasterNoDataValueAsUInt64": (c_int, c_void_p, c_uint64),
    "GDALSetSpatialRef": (c_int, c_void_p, c_void_p),
    "OCTDestroyCoordinateTransformation": (None, c_void_p),
    "OCTNewCoordinateTransformation": (c_void_p, c_void_p, c_void_p),
    "OCTTransformEx": (c_int, c_void_p, c_int, *[c_void_p] * 4),
    "OSRClone": (c_void_p, c_void_p),
    "OSRGetCoordinateEpoch": (c_double, c_void_p),
    "OSRNewSpatialReference": (c_void_p, c_char_p),
    "OSRRelease": (None, c_void_p),
    "OSRSetAxisMappingStrategy": (None, c_void_p, c_int),
    "OSRSetCoordinateEpoch": (None, c_void_p, c_double),
    "VSICurlClearCache": (None,),
    "VSICurlPartialClearCache": (None, c_char_p),
    "VSIFCloseL": (c_int, c_void_p),
    "VSIFOpenL": (c_void_p, c_char_p, c_char_p),
    "VSIFReadL": (c_size_t, c_void_p, c_size_t, c_size_t, c_void_p),
    "VSIFSeekL": (c_int, c_void_p, c_uint64, c_int),
    "VSIFTellL": (c_uint64, c_void_p),
    "VSIGetFileMetadata": (POINTER(c_char_p), c_char_p, c_char_p, c_void_p),
}
_KEEP_THE_GIL = (
    "CPLErrorReset",
    "CPLGetThreadLocalConfigOption",
    "CPLSetThreadLocalConfigOption",
    "GDALGetDescription",
    "GDALGetRasterBand",
)
"""These return at once and take no lock. Getting the GIL back could take far longer."""

UPDATE, SHARED = 0x01, 0x20
"""Flags of GDALOpenEx. A shared handle is the one that this thread has already opened as shared."""
_RASTER, _VERBOSE_ERROR = 0x02, 0x40
_READ, _ALL_VALID, _PER_DATASET, _FAILURE = 0, 0x01, 0x02, 3
_X_BEFORE_Y = 0
_Progress = ctypes.CFUNCTYPE(c_int, c_double, c_char_p, c_void_p)

_cache_lock = threading.Lock()


@cache
def _library() -> ctypes.CDLL:
    location: str | None = rasterio._base.__file__
    if os.name == "nt":  # there, a library does not pass on the symbols of its dependencies
        bundled = Path(rasterio.__file__).parents[1].glob("rasterio.libs/gdal*.dll")
        location = next(map(str, bundled), None) or ctypes.util.find_library("gdal")
    library = ctypes.CDLL(location)
    for name, signature in _SIGNATURES.items():
        prototype = ctypes.PYFUNCTYPE if name in _KEEP_THE_GIL else ctypes.CFUNCTYPE
        setattr(library, name, prototype(*signature)((name, library)))
    return library


def decode(text: bytes | None) -> str:
    """Decode text from a file. What is not UTF-8 is taken for Latin-1."""
    try:
        return (text or b"").decode()
    except UnicodeDecodeError:
        return (text or b"").decode("latin-1")


@contextmanager
def thread_settings(settings: Mapping[str, str]) -> Iterator[None]:
    """Override some of GDAL's settings in this thread alone, which `rasterio.Env` may not do."""
    library, keys = _library(), [key.encode() for key in settings]
    earlier = [library.CPLGetThreadLocalConfigOption(key, None) for key in keys]
    for key, value in zip(keys, settings.values(), strict=True):
        library.CPLSetThreadLocalConfigOption(key, value.encode())
    try:
        yield
    finally:
        for key, old in zip(keys, earlier, strict=True):
            library.CPLSetThreadLocalConfigOption(key, old)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence GDAL in this thread, for work in which it may speak while it holds a lock.

    Rasterio's handler of messages needs the GIL, which a thread that waits for that lock may hold.
    """
    _library().CPLPushErrorHandler(_library().CPLQuietErrorHandler)
    try:
        yield
    finally:
        _library().CPLPopErrorHandler()


@contextmanager
def larger_cache(extra_bytes: int) -> Iterator[None]:
    """Enlarge GDAL's block cache, which all threads share, while the body runs."""

    def add(change: int) -> None:
        if change:
            with _cache_lock:
                _library().GDALSetCacheMax64(max(_library().GDALGetCacheMax64() + change, 0))

    add(extra_bytes)
    try:
        yield
    finally:
        add(-extra_bytes)


def request_headers(name: str) -> dict[str, str]:
    """Return the present HTTP headers of a file under `/vsi`, with their names in lower case."""
    if not (lines := _library().VSIGetFileMetadata(os.fsencode(name), b"HEADERS", None)):
        return {}
    texts = list(itertools.takewhile(bool, (lines[index] for index in itertools.count())))
    _library().CSLDestroy(lines)
    pairs = (text.decode("latin-1").partition("=") for text in texts)
    return {key.lower(): value.strip() for key, _, value in pairs}


def clear_network_cache(prefix: str | None = None) -> None:
    """Make GDAL forget what it knows of all remote files, or of those whose names start so."""
    if prefix is None:
        _library().VSICurlClearCache()
    else:
        _library().VSICurlPartialClearCache(os.fsencode(prefix))


def transform_points(start: str, end: str, points: NDArray[Any]) -> NDArray[np.float64]:
    """Take rows of x and y from one coordinate system to another, both given as WKT.

    A point that the other system lacks gives NaN, where rasterio would give up on them all.
    """
    gdal, moved = _library(), np.array(points, np.float64, order="C")
    succeeded = np.zeros(moved.shape[1], np.intc)
    with ExitStack() as exits, quietly():
        systems = [gdal.OSRNewSpatialReference(wkt.encode()) for wkt in (start, end)]
        for system in systems:
            exits.callback(gdal.OSRRelease, system)
            gdal.OSRSetAxisMappingStrategy(system, _X_BEFORE_Y)
        if not (transformation := gdal.OCTNewCoordinateTransformation(*systems)):
            raise ValueError("GDAL knows no way from one of their coordinate systems to the other")
        exits.callback(gdal.OCTDestroyCoordinateTransformation, transformation)
        x, y, flags = (array.ctypes.data for array in (*moved, succeeded))
        gdal.OCTTransformEx(transformation, len(succeeded), x, y, None, flags)
    return np.where(succeeded & np.isfinite(moved).all(axis=0), moved, np.nan)


class Handle:
    """An open dataset, for what rasterio rounds, drops or cannot decode, and for reading pixels.

    Rasterio takes a failed read for a good one unless GDAL also gives a message in the same thread.

    Bands are numbered from 1, and band 0 is the dataset itself.
    """

    def __init__(self, name: str, flags: int = 0) -> None:
        flags |= _RASTER | _VERBOSE_ERROR
        _library().CPLErrorReset()
        self._dataset = _library().GDALOpenEx(os.fsencode(name), flags, None, None, None)
        if not self._dataset:
            raise _last_error(f"{name} cannot be opened")
        self.close = weakref.finalize(self, _library().GDALClose, self._dataset)

    def _band(self, band: int) -> Any:
        return _library().GDALGetRasterBand(self._dataset, band) if band else self._dataset

    def read(self, bands: Sequence[int], window: Window, out: NDArray[Any]) -> None:
        """Read a window into `out`, which is shaped (bands, y, x). A smaller one decimates it."""
        numbers, steps = (c_int * len(bands))(*bands), out.strides[::-1]
        _library().CPLErrorReset()
        if _library().GDALDatasetRasterIOEx(
            self._dataset, _READ, *_request(window, out), len(bands), numbers, *steps, None
        ):
            raise _last_error("a part of it cannot be decoded")

    def read_mask(self, band: int, window: Window, out: NDArray[Any]) -> None:
        """Read a window of a band's mask into `out`, which is shaped (y, x)."""
        mask = _library().GDALGetMaskBand(self._band(band))
        _library().CPLErrorReset()
        if _library().GDALRasterIOEx(mask, _READ, *_request(window, out), *out.strides[::-1], None):
            raise _last_error("a part of its mask cannot be decoded")

    def copy_as_vrt(self, name: str) -> None:
        driver = _library().GDALGetDriverByName(b"VRT")
        _library().CPLErrorReset()
        with quietly():
            arguments = driver, os.fsencode(name), self._dataset, False, None, None, None
            if not (copy := _library().GDALCreateCopy(*arguments)):
                raise _last_error("its XML cannot be read")
            _library().GDALClose(copy)

    def copy_without_pixels(self, driver: str, name: str, options: Mapping[str, str]) -> None:
        """Start a copy, and stop it as soon as it reports that some of its pixels are done."""
        shares: list[float] = []

        def goes_on(share: float, *_: object) -> bool:
            shares.append(share)
            return share == 0

        library, items = _library(), [f"{key}={value}".encode() for key, value in options.items()]
        listed, progress = (c_char_p * (len(items) + 1))(*items), _Progress(goes_on)
        arguments = library.GDALGetDriverByName(driver.encode()), os.fsencode(name), self._dataset
        library.CPLErrorReset()
        with quietly():
            if copy := library.GDALCreateCopy(*arguments, False, listed, progress, None):
                library.GDALClose(copy)
            elif not any(shares):
                raise _last_error("its header cannot be made")

    def create_mask(self) -> None:
        """Give a GeoTIFF an internal mask for all its bands."""
        with thread_settings({"GDAL_TIFF_INTERNAL_MASK": "YES"}):
            if _library().GDALCreateDatasetMaskBand(self._dataset, _PER_DATASET):
                raise _last_error("its mask cannot be made")

    def load_header(self) -> None:
        """Make GDAL read the parts of the header, and the sidecars, that it would put off."""
        library = _library()
        library.GDALGetSpatialRef(self._dataset)
        library.CSLDestroy(library.GDALGetFileList(self._dataset))
        library.CSLDestroy(library.GDALGetMetadataDomainList(self._dataset))

    def has_mask(self, band: int) -> bool:
        return not _library().GDALGetMaskFlags(self._band(band)) & _ALL_VALID

    def wkt(self) -> str:
        return decode(_library().GDALGetProjectionRef(self._dataset))

    def coordinate_epoch(self) -> float | None:
        """Return the year in which coordinates in a dynamic system hold, if the file gives one."""
        system = _library().GDALGetSpatialRef(self._dataset)
        return (system and _library().OSRGetCoordinateEpoch(system)) or None

    def set_coordinate_epoch(self, epoch: float) -> None:
        system = _library().OSRClone(_library().GDALGetSpatialRef(self._dataset))
        _library().OSRSetCoordinateEpoch(system, epoch)
        has_failed = _library().GDALSetSpatialRef(self._dataset, system)
        _library().OSRRelease(system)
        if has_failed:
            raise _last_error("the epoch cannot be set")

    def description(self, band: int) -> str | None:
        return decode(_library().GDALGetDescription(self._band(band))) or None

    def unit(self, band: int) -> str | None:
        return decode(_library().GDALGetRasterUnitType(self._band(band))) or None

    def metadata(self, band: int, domain: str | None) -> list[str]:
        """Return the items of a domain. Each is "key=value", or a whole XML document."""
        items = _library().GDALGetMetadata(self._band(band), domain and domain.encode())
        found: list[str] = []
        while items and (item := items[len(found)]) is not None:
            found.append(decode(item))
        return found

    def nodata_64(self, band: int, is_signed: bool) -> int | None:
        """Return the exact nodata value of a band of 64-bit integers."""
        get = getattr(_library(), f"GDALGetRasterNoDataValueAs{'' if is_signed else 'U'}Int64")
        value: int = get(self._band(band), exists := c_int())
        return value if exists.value else None

    def set_nodata_64(self, band: int, is_signed: bool, value: int) -> None:
        put = getattr(_library(), f"GDALSetRasterNoDataValueAs{'' if is_signed else 'U'}Int64")
        if put(self._band(band), value):
            raise _last_error(f"the nodata value {value} cannot be set")


def _request(window: Window, out: NDArray[Any]) -> tuple[int, ...]:
    """Return the arguments of RasterIO that tell the window, and the buffer for it."""
    (top, bottom), (left, right) = window
    buffer = (out.ctypes.data, out.shape[-1], out.shape[-2], _type_code(out.dtype))
    return left, top, right - left, bottom - top, *buffer


@cache  # NumPy is slow to name a type
def _type_code(dtype: DType) -> int:
    return int(dtype_rev[dtype.name])


def clear_message() -> None:
    _library().CPLErrorReset()


def last_message() -> tuple[str, bool]:
    """Return the last thing that GDAL said in this thread, and whether it was an error."""
    return decode(_library().CPLGetLastErrorMsg()), _library().CPLGetLastErrorType() >= _FAILURE


def _last_error(default: str) -> OSError:
    return OSError(decode(_library().CPLGetLastErrorMsg()) or default)


class VirtualFile(io.RawIOBase):
    """The bytes of a file by any name that GDAL reads: a path, a member of an archive, a URL."""

    def __init__(self, name: str) -> None:
        self._file = _library().VSIFOpenL(os.fsencode(name), b"rb")
        if not self._file:
            raise FileNotFoundError(f"there is no {name}")

    def readinto(self, buffer: Any) -> int:
        target = (ctypes.c_char * len(buffer)).from_buffer(buffer)
        return int(_library().VSIFReadL(target, 1, len(buffer), self._file))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        _library().VSIFSeekL(self._file, offset, whence)
        return int(_library().VSIFTellL(self._file))

    def close(self) -> None:
        if self._file:
            _library().VSIFCloseL(self._file)
            self._file = None
        super().close()


def file_size(name: str) -> int | None:
    """Return the size in bytes that a file is said to have, or None if there is no such file."""
    try:
        with VirtualFile(name) as file:
            return file.seek(0, os.SEEK_END)
    except FileNotFoundError:
        return None
