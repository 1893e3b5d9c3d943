"""Retries what a failing connection interrupts, and notices what it silently takes away.

GDAL retries a few HTTP errors. But it takes a transfer that broke off for the end of the file, and
a sidecar that the server could not deliver for one that does not exist. It caches both beliefs.
"""

import itertools
import os
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from rasterio.env import get_gdal_config
from rasterio.errors import RasterioError

from .. import libgdal, paths
from ..gdal import error_message
from ..redaction import redact
from .messages import Message, listening

T = TypeVar("T")

_NO_ANSWER = re.compile(r"HTTP response code on (?P<url>\S+): (?P<status>0|408|429|5\d\d)$")
_LAST_ANSWER = re.compile(r"HTTP response code: 4(?!08|29)\d\d")
_NAMES_THE_NETWORK = re.compile(r"HTTP (response|error) code|response_code=|CURL error")
_REMOTE_FILE = re.compile(r'/vsi(curl|s3|gs|az|adls|oss|swift)/[^?"}]+')
_BYTES_PER_REQUEST = 8 << 20


def retrying(
    action: Callable[[], T], name: str, is_remote: bool, reset: Callable[[], None] = lambda: None
) -> T:
    """Return the result of `action`, and repeat it if the network may be why it fails.

    `name` is the raster that it reads, and `reset` drops what a failed attempt has left behind.
    GDAL's settings for retries apply. A lasting fault raises ConnectionError.
    """
    for attempt in itertools.count(1):
        with listening() as heard:
            try:
                result = action()
                _refuse_unanswered(heard)
                return result
            except (OSError, RasterioError) as error:
                cause, is_certain = _find_cause(error, heard)
                if not (is_remote or is_certain):
                    raise
                reset()
                libgdal.clear_network_cache()
                if _LAST_ANSWER.search(cause):
                    raise
        retries = int(get_gdal_config("GDAL_HTTP_MAX_RETRY", normalize=False) or 0)
        gdal_gave_up = sum("Retrying again" in message.text for message in heard) >= retries
        if attempt > retries or (gdal_gave_up and attempt > 1):
            break
        delay = float(get_gdal_config("GDAL_HTTP_RETRY_DELAY", normalize=False) or 0)
        time.sleep(delay * (attempt - 1))
    doubt = "" if is_certain else ", or the file is damaged"
    server = "its server" if paths.is_remote(name) else "the server of one of its sources"
    raise ConnectionError(f"the connection to {server} keeps failing{doubt}: {cause}")


def _refuse_unanswered(heard: list[Message]) -> None:
    """Raise ConnectionError if GDAL went without a file because it could not ask for it."""
    for message in heard:
        if (match := _NO_ANSWER.search(message.text)) and not match["url"].endswith("/"):
            answer = "no answer" if match["status"] == "0" else f"HTTP status {match['status']}"
            raise ConnectionError(f"{answer} for {match['url']}")


def _find_cause(error: Exception, heard: list[Message]) -> tuple[str, bool]:
    """Return what best explains an error, and whether that is certainly the network."""
    cause = error_message(error)
    if isinstance(error, ConnectionError) or _NAMES_THE_NETWORK.search(cause):
        return cause, True
    try:
        _refuse_unanswered(heard)
    except ConnectionError as unanswered:
        return error_message(unanswered), True
    for message in reversed(heard):
        if _NAMES_THE_NETWORK.search(message.text) and not _is_probe(message):
            return redact(message.text.partition(". Retrying")[0]), True
    return cause, False


def _is_probe(message: Message) -> bool:
    """Return whether a server only declined to say if some sidecar exists, as many do."""
    return message.text.startswith("HTTP response code on")


def forget(name: str) -> None:
    """Drop from GDAL's cache a remote file and its sidecars, which a fault may have spoilt."""
    if remote := _REMOTE_FILE.search(name):
        libgdal.clear_network_cache(os.path.splitext(remote[0])[0])


def fetch_start(name: str, count: int) -> bool:
    """Get the first bytes of a file into GDAL's cache, whole. Return whether the file exists."""
    size = libgdal.file_size(name)
    if size:
        _read_range(name, 0, min(count, size))
    return size is not None


def download(name: str, path: Path) -> None:
    """Copy a remote file to `path`, and retry each part of it that does not arrive whole."""
    size = retrying(lambda: _known_size(name), name, True)
    with path.open("wb") as file:
        for start in range(0, size, _BYTES_PER_REQUEST):
            count = min(_BYTES_PER_REQUEST, size - start)
            file.write(retrying(partial(_read_range, name, start, count), name, True))


def _known_size(name: str) -> int:
    if (size := libgdal.file_size(name)) is None:
        raise FileNotFoundError(f"there is no {name}")
    return size


def _read_range(name: str, start: int, count: int) -> bytes:
    with libgdal.VirtualFile(name) as file:
        file.seek(start)
        content = file.read(count)
    if len(content) < count:
        raise ConnectionError(f"the transfer of {name} stops at byte {start + len(content):,}")
    return content
