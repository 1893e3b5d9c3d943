"""Configures GDAL for a batch, and turns its errors into one line."""

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import rasterio
from rasterio.env import get_gdal_config, getenv, hasenv, set_gdal_config
from rasterio.errors import NodataShadowWarning, NotGeoreferencedWarning, RasterioError

from .redaction import redact

LISTING_LIMIT = 100
"""In a folder of more files than this, probing for sidecars is quicker than listing it."""

_SETTINGS = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,  # otherwise a truncated JPEG ends in grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,  # that path reads a truncated PNG without complaint
    "GDAL_TIFF_INTERNAL_MASK": True,
    "GDAL_READDIR_LIMIT_ON_OPEN": LISTING_LIMIT,
    "GDAL_HTTP_CONNECTTIMEOUT": 30,
    "GDAL_HTTP_LOW_SPEED_TIME": 120,  # an unattended run must not wait for ever
    "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
    "GDAL_HTTP_MAX_RETRY": 3,
    "GDAL_HTTP_RETRY_DELAY": 1,
}

_lock = threading.Lock()
_open_contexts = 0
_context_number = 0
_restore = ExitStack()


def current_settings() -> dict[str, Any]:
    """Return the caller's GDAL settings, with our defaults for those that are not set.

    GDAL keeps settings per thread, so each worker thread must apply them itself.
    """
    ours = {key: value for key, value in _SETTINGS.items() if get_gdal_config(key) is None}
    theirs = getenv() if hasenv() else {}
    return ours | {key: value for key, value in theirs.items() if key != "GDAL_CACHEMAX"}


def environment(settings: Mapping[str, Any]) -> AbstractContextManager[Any]:
    """Return a context manager in which this thread runs GDAL with these settings."""
    env = rasterio.Env()
    env.options.update(settings)  # its constructor refuses the keys that a caller's session has set
    context: AbstractContextManager[Any] = env
    return context


def configure_thread(settings: dict[str, Any]) -> None:
    """Apply the settings to this thread for the rest of its life.

    Our own keys bypass `rasterio.Env`, which slowly sets all its options again at each open.
    """
    environment({key: settings[key] for key in settings.keys() - _SETTINGS.keys()}).__enter__()
    for key in settings.keys() & _SETTINGS.keys():
        set_gdal_config(key, settings[key])


def open_local(*arguments: Any, **keywords: Any) -> Any:
    """Call `rasterio.open` without entering a new Env, which takes as long as a small file does."""
    bare = getattr(rasterio.open, "__wrapped__", rasterio.open) if hasenv() else rasterio.open
    return bare(*arguments, **keywords)


@contextmanager
def configured(cache_bytes: int | None = None) -> Iterator[None]:
    """Run the body with our GDAL settings, and optionally with another size of block cache.

    The cache size and the warning filters belong to the whole process, so the last context to end
    restores them.
    """
    global _open_contexts, _context_number
    with _lock:
        if not _open_contexts:
            _restore.callback(set_gdal_config, "GDAL_CACHEMAX", get_gdal_config("GDAL_CACHEMAX"))
            _restore.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            warnings.simplefilter("ignore", NodataShadowWarning)
        _open_contexts += 1
        _context_number += 1
    try:
        with environment(current_settings()):
            if cache_bytes is not None:
                set_gdal_config("GDAL_CACHEMAX", cache_bytes)
            yield
    finally:
        with _lock:
            _open_contexts -= 1
            if not _open_contexts:
                _restore.close()


def context_number() -> int:
    """Return a number that changes whenever `configured` is entered, as it is for each batch."""
    return _context_number


def versions() -> dict[str, str]:
    """Return the versions of rasterio and of its GDAL, under their names."""
    return {"rasterio": rasterio.__version__, "GDAL": rasterio.__gdal_version__}


def error_message(error: BaseException) -> str:
    """Return the cause of an error in one line, without the secrets of any URL.

    Rasterio puts GDAL's own message at the end of a chain of exceptions.
    """
    if isinstance(error, RasterioError):
        while error.__cause__ is not None:
            error = error.__cause__
    text = " ".join(str(error).split())
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return redact(text or type(error).__name__)
