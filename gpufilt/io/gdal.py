"""GDAL's settings for a batch, and its errors in one line."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import rasterio
from rasterio.env import get_gdal_config, getenv, hasenv, set_gdal_config
from rasterio.errors import NodataShadowWarning, NotGeoreferencedWarning, RasterioError

from .paths import redact

_SETTINGS = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,  # or the rest of a truncated JPEG is read as grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,  # which reads a truncated PNG without complaint
    "GDAL_TIFF_INTERNAL_MASK": True,
    "GDAL_READDIR_LIMIT_ON_OPEN": 100,  # in a larger folder, asking for side files is quicker
    "GDAL_HTTP_CONNECTTIMEOUT": 30,
    "GDAL_HTTP_LOW_SPEED_TIME": 120,  # an unattended run must not wait for ever
    "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
    "GDAL_HTTP_MAX_RETRY": 3,
    "GDAL_HTTP_RETRY_DELAY": 1,
}

_lock = threading.Lock()
_batches = 0
_restore = ExitStack()


def settings() -> dict[str, Any]:
    """Ours, where the caller has set none. They are per thread, so each one must enter them."""
    ours = {key: value for key, value in _SETTINGS.items() if get_gdal_config(key) is None}
    theirs = getenv() if hasenv() else {}
    return ours | {key: value for key, value in theirs.items() if key != "GDAL_CACHEMAX"}


def configure_thread(chosen: dict[str, Any]) -> None:
    """For as long as it lives. Rasterio sets an Env's options anew at each open, which is slow."""
    rasterio.Env(**{key: chosen[key] for key in chosen.keys() - _SETTINGS.keys()}).__enter__()
    for key in chosen.keys() & _SETTINGS.keys():
        set_gdal_config(key, chosen[key])


def open_local(*arguments: Any, **keywords: Any) -> Any:
    """`rasterio.open` without the Env that it enters, which takes as long as a small file does."""
    bare = getattr(rasterio.open, "__wrapped__", rasterio.open) if hasenv() else rasterio.open
    return bare(*arguments, **keywords)


@contextmanager
def configured(cache_bytes: int | None = None) -> Iterator[None]:
    """Enters the settings. The cache and the warnings are the process's: the last out restores."""
    global _batches
    with _lock:
        if not _batches:
            _restore.callback(set_gdal_config, "GDAL_CACHEMAX", get_gdal_config("GDAL_CACHEMAX"))
            _restore.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            warnings.simplefilter("ignore", NodataShadowWarning)
        _batches += 1
    try:
        with rasterio.Env(**settings()):
            if cache_bytes is not None:
                set_gdal_config("GDAL_CACHEMAX", cache_bytes)
            yield
    finally:
        with _lock:
            _batches -= 1
            if not _batches:
                _restore.close()


def error_message(error: BaseException) -> str:
    """One line. Rasterio puts what GDAL said at the end of a chain of exceptions."""
    if isinstance(error, RasterioError):
        while error.__cause__ is not None:
            error = error.__cause__
    text = " ".join(str(error).split())
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return redact(text or type(error).__name__)
