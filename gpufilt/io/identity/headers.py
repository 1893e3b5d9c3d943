"""Asks a server about a file through GDAL, and so with GDAL's passwords, headers and proxy."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import POINTER, c_char_p

from ..libgdal import _library


def request_headers(name: str) -> dict[str, str]:
    """Return the present HTTP headers of a file under `/vsi`, with their names in lower case."""
    request = _library().VSIGetFileMetadata
    request.restype = POINTER(c_char_p)
    if not (lines := request(os.fsencode(name), b"HEADERS", None)):
        return {}
    texts = list(itertools.takewhile(bool, (lines[index] for index in itertools.count())))
    _library().CSLDestroy(lines)
    pairs = (text.decode("latin-1").partition("=") for text in texts)
    return {key.lower(): value.strip() for key, _, value in pairs}


@contextmanager
def quietly() -> Iterator[None]:
    """Silence GDAL in this thread.

    Rasterio's handler of messages needs the GIL, which a thread that waits for the same download
    may hold.
    """
    _library().CPLPushErrorHandler(_library().CPLQuietErrorHandler)
    try:
        yield
    finally:
        _library().CPLPopErrorHandler()
