"""Interprets the names that GDAL opens: paths, URLs, members of archives, and subdatasets."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from .redaction import redact

NO_SIDECARS = "empty_dir=yes"
"""The option of `/vsicurl?` by which GDAL looks for no file beside the one named."""

_URL = re.compile(
    r"\b(?i:https?|ftp|s3|gs|az|oss)://|/vsi(?:curl|s3|gs|az|adls|oss|swift|hdfs|webhdfs)"
)
_WRAPPERS = re.compile(r"(?:/vsisubfile/[\d_]+,|/vsi\w+[/?](?:vsi\w+/)*|[A-Za-z][A-Za-z3+]+://)+")
_SUBDATASET = re.compile(r"[A-Za-z]\w+:(?!//)")
_PLAIN_ABSOLUTE = re.compile(r"(?!/vsi)(/[^/.][^/]*)+")
_EXTENSION = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,4}$")
_IN_ARCHIVE = re.compile(
    r"/vsi(?:zip|tar|7z|rar)/(?:\{(.*)\}|(.*?\.(?i:zip|kmz|tar|tgz|tar\.gz|7z|rar))(?:/|$))"
)
_IN_STREAM = re.compile(r"(?:/vsigzip/|/vsisubfile/[\d_]+,)(.*)")


def is_remote(name: str) -> bool:
    """Return whether the name holds a URL, or one of GDAL's network file systems."""
    return _URL.search(name) is not None


def is_in_memory(name: str) -> bool:
    """Return whether the name lies in GDAL's memory, which no other process sees."""
    return "/vsimem/" in name


def is_path(name: str) -> bool:
    """Return whether the name is a plain path, and not one that only GDAL can resolve."""
    return not (_WRAPPERS.match(name) or _SUBDATASET.match(name)) or os.path.lexists(name)


def is_relative(name: str) -> bool:
    """Return whether the meaning of a name depends on the working folder."""
    if is_remote(name) or is_in_memory(name):
        return False
    start = 0 if is_path(name) else next(_path_candidates(name))[0]
    if (span := _locate(name)) is not None:
        start = span.start
    return not os.path.isabs(name[start:])


def refuse_unopenable(name: str) -> None:
    """Raise ValueError for a name that rasterio cannot pass to GDAL, or would wait on for ever."""
    try:
        absolute(name).encode()
    except UnicodeEncodeError:
        raise ValueError(f"the path {name} is not UTF-8, which GDAL needs; rename it") from None
    if os.path.exists(name) and Path(name).is_fifo():
        raise ValueError(f"{name} is a pipe, which cannot be read out of order; save it to a file")


def local_file(name: str) -> str | None:
    """Return the local file or folder behind a name: itself, its archive or its container.

    Return None if there is no such file.
    """
    span = _locate(name)
    return None if span is None else name[span]


def outer_file(name: str) -> str | None:
    """Return the file behind a name, wherever it lies: a local one, or a name under `/vsi`.

    Return None if only a driver can tell, as for a variable in a remote file.
    """
    if is_path(name):
        return name
    if file := local_file(name):
        return file
    while found := _IN_ARCHIVE.match(name) or _IN_STREAM.match(name):
        name = re.sub(r"^vsi(?=\w+[/?])", "/vsi", next(filter(None, found.groups()), ""))
    if re.match(r"(?:https?|ftp)://", name):
        return f"/vsicurl/{name}"
    return guard_curl_options(name) if name.startswith("/vsi") else None


def absolute(name: str) -> str:
    """Make the path within a name absolute, so that a process in another folder can open it."""
    if _PLAIN_ABSOLUTE.fullmatch(name):  # most names are, and each scene asks several times
        return name
    span = slice(0, len(name)) if is_path(name) else _locate(name)
    return name if span is None else _replace(name, span, str(Path(name[span]).absolute()))


def guard_curl_options(name: str) -> str:
    """Spell the options of `/vsicurl?` so that GDAL does not take the file for its own sidecar.

    GDAL appends ".ovr" to a whole name. If that only changes an option or the URL's query, it finds
    overviews of overviews without end.
    """

    def respell(found: re.Match[str]) -> str:
        options = sorted(found[1].split("&"), key=lambda option: option.startswith("url="))
        if "?" not in unquote(options[-1]):
            options[-1] = re.sub("(?i)%2F", "/", options[-1])  # or GDAL misnames true sidecars
        elif NO_SIDECARS not in options:
            options.insert(0, NO_SIDECARS)
        return f"/vsicurl?{'&'.join(options)}"

    return re.sub(r'/vsicurl\?([^"}]*)', respell, name)


def shorten(name: str) -> str:
    """Drop a name's folders and secrets, so that it stays the same when the data is moved."""
    span = _locate(name)
    return redact(name) if span is None else _replace(name, span, Path(name[span]).name)


def split(name: str) -> tuple[list[str], str]:
    """Return the folders that lead to an input, and its own name. Neither holds a secret.

    A URL's host and an archive count as folders. A variable or a page follows its file's name.
    """
    if is_path(name):
        *folders, last = Path(os.path.abspath(name)).parts
        return folders[1:], last
    name = redact(absolute(name))
    if driver := _SUBDATASET.match(name):
        fields = _fields(name[driver.end() :])
        *folders, file = fields[0].split("/")
        last = "_".join([file, *fields[1:]]).replace("/", "_")
    else:
        path = _WRAPPERS.sub("", re.sub("[{}]", "", name.partition("?")[0]))
        *folders, last = re.split(r"[/!]", path)
    return [re.sub(r'[:"]', "_", folder) for folder in folders if folder.strip(".")], last


def stem(name: str) -> str:
    """Return the name for this input's result, without a folder or an extension."""
    if is_path(name):
        return _EXTENSION.sub("", Path(name).name)
    name = shorten(name)
    if driver := _SUBDATASET.match(name):
        fields = _fields(name[driver.end() :])
        return "_".join(_EXTENSION.sub("", field).rpartition("/")[2] for field in fields)
    return _EXTENSION.sub("", re.split(r"[/!]", name.partition("?")[0].rstrip("/"))[-1])


def _fields(subdataset: str) -> list[str]:
    """Split what follows a driver's name: the file comes first, then the variable or the page."""
    fields = [field.strip("/") for field in re.split(r'[:"]+', subdataset) if field.strip("/")]
    return sorted(fields, key=lambda field: not _EXTENSION.search(field)) or [""]


def _locate(name: str) -> slice | None:
    """Return where the name of an existing local file or folder stands within a name."""
    if is_path(name):
        return slice(0, len(name)) if os.path.exists(name) else None
    if is_remote(name) or is_in_memory(name):
        return None
    for start, stop in _path_candidates(name):
        if os.path.isdir(name[start:stop]) and name[start:stop].strip("/"):
            return slice(start, stop)
        # The file may be an archive, or be followed by options.
        ends = [end for end in range(start + 1, stop) if name[end] in "/!?"]
        for end in reversed([*ends, stop]):
            if os.path.isfile(name[start:end]):
                return slice(start, end)
    return None


def _path_candidates(name: str) -> Iterator[tuple[int, int]]:
    """Yield the start and the stop of each stretch of a name that may be a path, best first."""
    prefix = _WRAPPERS.match(name) or _SUBDATASET.match(name)
    after_prefix = prefix.end() if prefix else 0
    spans = [found.span(1) for found in re.finditer(r'["{]([^"{}]+)["}]', name)]
    spans.append((after_prefix, len(name)))
    fields = re.compile(r'[^:"{}]+').finditer(name, after_prefix)
    spans += [field.span() for field in sorted(fields, key=lambda field: "." not in field[0])]
    for start, stop in spans:
        wrappers = _WRAPPERS.match(name, start, stop)
        yield wrappers.end() if wrappers else start, stop


def _replace(name: str, span: slice, text: str) -> str:
    return name[: span.start] + text + name[span.stop :]
