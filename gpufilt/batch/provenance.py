"""Makes the tag that records how a result was made, and tells from it whether it is up to date."""

import dataclasses
import hashlib
import json
import math
import os
import re
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from pathlib import Path
from typing import Any

import numpy as np

from ..core import optional
from ..core.version import __version__
from ..engine import containers
from ..io import geotiff, paths
from ..io.reader import Raster
from ..pipeline import Call

TAG = "GPUFILT"
FORMAT = "gpufilt-tag"
VERSION = 1

Json = Any

_MAX_LISTED_VALUES = 256
_UNKNOWN = "unknown"
"""The key of a value that cannot be compared, such as a function."""
_MADE_BY_VIEWERS = (".aux.xml", ".ovr")


def describe_step(call: Call, files: Mapping[str, Json] | None = None) -> Json:
    """Describe a step for the tag, with all its defaults.

    `files` holds the descriptions of the arguments that were read from files, which replace their
    values.
    """
    arguments = {
        name: value for name, value in call.arguments_with_defaults().items() if name != "progress"
    }
    return {"filter": call.name, "arguments": describe(arguments | dict(files or {}))}


def describe(value: Any) -> Json:
    """Return a value as JSON that is equal for equal values, or mark it as unknown."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, Raster):
        return describe_source(value)
    if dataclasses.is_dataclass(value) and not callable(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {type(value).__name__: describe(fields)}
    if hasattr(value, "__dlpack__"):
        return _describe_array(value)
    return {_UNKNOWN: getattr(value, "__qualname__", type(value).__name__)}


def _describe_array(array: Any) -> Json:
    """Describe a small array by its values, and any other by its shape, type and digest."""
    pixels, mask, _ = containers.unwrap(optional.to_host(array))
    if pixels.size <= _MAX_LISTED_VALUES and mask is None and pixels.dtype.kind in "biuf":
        return describe(pixels.tolist())
    digest = hashlib.sha256(np.ascontiguousarray(pixels).data)
    if mask is not None:
        digest.update(np.ascontiguousarray(mask).data)
    return {"shape": list(pixels.shape), "dtype": pixels.dtype.name, "sha256": digest.hexdigest()}


def describe_file(path: Path) -> Json:
    """Describe a file by its name and the digest of its content."""
    with path.open("rb") as file:
        return {"file": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def describe_source(raster: Raster) -> Json:
    """Describe a raster by its name, size and time of modification.

    The key "parts" is a digest of the same for the other files that are read: a header, a mask, or
    a VRT's sources.
    """
    size, time = _size_and_time(raster.name)
    source = {"name": paths.shorten(raster.name), "size": size, "modified": time}
    local = (file for file in raster.files[1:] if not paths.is_remote(file))
    parts = [file for file in local if not file.lower().endswith(_MADE_BY_VIEWERS)]
    if parts:
        listing = json.dumps(sorted((paths.shorten(part), _size_and_time(part)) for part in parts))
        source["parts"] = hashlib.sha256(listing.encode()).hexdigest()
    return source


def _size_and_time(name: str) -> tuple[int | None, str | None]:
    """Return the bytes and the ISO 8601 time of a local file or an HTTP URL; None where unknown."""
    if file := paths.local_file(name):
        status = os.stat(file)
        return status.st_size, datetime.fromtimestamp(status.st_mtime, UTC).isoformat()
    if url := re.fullmatch(r"(?:/vsicurl/)?(https?://[^@]+)", name):
        # A signed URL does not allow HEAD, so this asks for one byte.
        request = urllib.request.Request(url[1], headers={"Range": "bytes=0-0"})
        with (
            suppress(OSError, ValueError, HTTPException),
            urllib.request.urlopen(request, timeout=30) as response,
        ):
            size = response.headers["Content-Range"] or response.headers["Content-Length"] or ""
            time = response.headers["Last-Modified"]
            return int(size.rpartition("/")[2]), time and parsedate_to_datetime(time).isoformat()
    return None, None


def make_tag(steps: Json, options: Mapping[str, Any], raster: Raster) -> Json:
    """Return the tag of the result that these described steps and options make of a raster."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "gpufilt": __version__,
        "steps": steps,
        "options": describe(options),
        "source": describe_source(raster),
    }


def find_mismatch(path: Path, wanted: Json, *, same_release: bool) -> str | None:
    """Return why an existing file is not the result with the tag `wanted`, or None if it is.

    With `same_release`, a result that another release of gpufilt made does not match.
    """
    try:
        found = json.loads(geotiff.read_tag(path, TAG) or "")
        if found["format"] != FORMAT or found["version"] != VERSION:
            return "a newer gpufilt made it"
    except (ValueError, KeyError, TypeError):
        return "gpufilt did not make it"
    for key, reason in (
        ("source", "it was made from another source, or the source has changed"),
        ("steps", "it was made with other steps"),
        ("options", "it was made with other options"),
    ):
        if found.get(key) != wanted[key]:
            return reason
    if f'{{"{_UNKNOWN}":' in json.dumps(wanted["steps"]):
        return "a step has an argument, such as a function, that cannot be compared with its own"
    if same_release and found.get("gpufilt") != wanted["gpufilt"]:
        return "another release made it"
    return None
