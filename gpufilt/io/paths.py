"""Interprets the names that GDAL opens: paths, URLs, members of archives, and subdatasets."""

import os
import re
from pathlib import Path

_URL = re.compile(r"\b(?:https?|ftp|s3|gs|az)://|/vsi(?:curl|s3|gs|az|adls|oss|swift|hdfs|webhdfs)")
_WRAPPERS = re.compile(r"^(?:/vsi\w+/|[a-z+]+://)+")
_SUBDATASET = re.compile(r"^[A-Za-z]\w+:(?!//)")
_EXTENSION = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,4}$")


def is_remote(name: str) -> bool:
    """Return whether the name holds a URL, or one of GDAL's network file systems."""
    return _URL.search(name) is not None


def is_path(name: str) -> bool:
    """Return whether the name is a plain path, and not one that only GDAL can resolve."""
    return os.path.lexists(name) or not (_WRAPPERS.match(name) or _SUBDATASET.match(name))


def redact(text: str) -> str:
    """Remove the password and the query, which may hold a signature, from each URL in the text."""
    text = re.sub(r"(://|%3A%2F%2F)[^/\s]*(@|%40)", r"\1", text, flags=re.IGNORECASE)
    return re.sub(r"((?:\b(?:https?|ftp)://|/vsicurl)[^\s?]*)\?[^\s'\"]*", r"\1", text)


def local_file(name: str) -> str | None:
    """Return the local file behind a name: the name itself, its archive or its container.

    Return None if there is no such file.
    """
    if is_path(name):
        return name if os.path.exists(name) else None
    if is_remote(name):
        return None
    for part in re.split(r'[:"!?{}]', _WRAPPERS.sub("", name)):
        part = _WRAPPERS.sub("", part)
        while part.strip("/"):
            if os.path.isfile(part):
                return part
            part = part.rpartition("/")[0]
    return None


def absolute(name: str) -> str:
    """Make the path within a name absolute, so that a process in another folder can open it."""
    file = name if is_path(name) else local_file(name)
    if file is None:
        return name
    start = 0 if file == name else _prefix_length(name)
    return name[:start] + name[start:].replace(file, str(Path(file).absolute()), 1)


def shorten(name: str) -> str:
    """Drop a name's folders and secrets, so that it stays the same when the data is moved."""
    file = local_file(name)
    if file is None:
        return redact(name)
    start = 0 if file == name else _prefix_length(name)
    return name[:start] + name[start:].replace(file, Path(file).name, 1)


def stem(name: str) -> str:
    """Return the name for this input's result, without a folder or an extension."""
    if is_path(name):
        return _EXTENSION.sub("", Path(name).name)
    name = shorten(name)
    if not (driver := _SUBDATASET.match(name)) or _WRAPPERS.match(name):
        return _EXTENSION.sub("", re.split(r"[/!]", name.partition("?")[0])[-1])
    # The file's name comes first, and then the variable or the page.
    fields = [f.strip("/") for f in re.split(r'[:"]+', name[driver.end() :]) if f.strip("/")]
    fields.sort(key=lambda field: not _EXTENSION.search(field))
    return "_".join(_EXTENSION.sub("", field).rpartition("/")[2] for field in fields)


def _prefix_length(name: str) -> int:
    """Return the length of a prefix such as "/vsizip/" or "NETCDF:", or 0."""
    prefix = _WRAPPERS.match(name) or _SUBDATASET.match(name)
    return prefix.end() if prefix else 0
