"""Listens to the errors and warnings that GDAL gives while it goes on as if all were well."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import rasterio._env
import rasterio._err
from rasterio.env import GDALVersion

from .. import libgdal

_DAMAGE = re.compile(
    r"IO error during reading of"  # of a TIFF tag, which may be the nodata value
    r"|Can ?not read (TIFF directory|offset/size for strile)"
    r"|Premature end of JPEG|Corrupt JPEG data: (premature|bad)"
    r"|VSIFReadL.* failed"
)

_OPENS_OUTSIDE_LOCK = GDALVersion.runtime().at_least("3.10")

_this_thread = threading.local()


class Message(NamedTuple):
    text: str
    is_error: bool


class _Tap(logging.LoggerAdapter):  # type: ignore[type-arg]
    """Stands in for a logger of rasterio's, and passes all records on to it.

    A handler would not do, because it hears nothing once a program has silenced rasterio.
    """

    def log(self, level: int, msg: object, *args: Any, **kwargs: Any) -> None:
        is_error = str(msg).startswith("GDAL signalled an error")  # its level is only INFO
        if args and (is_error or level >= logging.WARNING):
            _tell(Message(str(args[-1]), is_error))
        super().log(level, msg, *args, **kwargs)


def _tell(message: Message) -> None:
    for heard in getattr(_this_thread, "listeners", ()):
        heard.append(message)


for _module in (rasterio._env, rasterio._err):
    _module.log = _Tap(_module.log)


@contextmanager
def listening() -> Iterator[list[Message]]:
    """Yield a list that collects what GDAL says in this thread."""
    heard: list[Message] = []
    outer = getattr(_this_thread, "listeners", ())
    _this_thread.listeners = (*outer, heard)
    try:
        yield heard
    finally:
        _this_thread.listeners = outer


@contextmanager
def avoiding_deadlock() -> Iterator[None]:
    """Keep an old GDAL from calling Python during a read. Only its last message is then heard.

    Before 3.10 it opens a VRT's sources under the lock that rasterio, holding the GIL, takes to
    close any file.
    """
    if _OPENS_OUTSIDE_LOCK:
        yield
        return
    with libgdal.quietly():
        libgdal.clear_message()
        try:
            yield
        finally:
            if (message := Message(*libgdal.last_message())).text:
                _tell(message)


def refuse_damage(heard: list[Message]) -> None:
    """Raise OSError if GDAL said that a part of a file is missing or corrupt."""
    for message in heard:
        if _DAMAGE.search(message.text):
            raise OSError(f"it is cut short or damaged: {message.text}")


def refuse_errors(heard: list[Message]) -> None:
    """Raise OSError for damage, and for any error but PROJ's, which has no part in decoding."""
    refuse_damage(heard)
    for message in heard:
        if message.is_error and not message.text.startswith("PROJ"):
            raise OSError(message.text)
