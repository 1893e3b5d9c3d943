"""Asks one file, local or remote, for its state and for the digest of its content."""

import functools
import hashlib
import os
import stat
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

from .. import libgdal, paths

_SAMPLE_BYTES = 16 << 10  # the unit in which GDAL downloads
_READ_BYTES = 256 << 10
_PIECE_BYTES = 4 << 20
"""Tags hold digests of pieces of this size, so it cannot change."""
_ATTEMPTS = 3


class FileState(NamedTuple):
    """What a file system or a server says of a file. A file that is absent has no size."""

    name: str
    size: int | None = None
    modified: str | None = None
    """The time of modification, in ISO 8601."""
    etag: str | None = None
    is_fresh: bool = False
    """Whether a server gave the present moment as the time, which proves nothing."""
    inode: int | None = None
    changed: int | None = None
    """The time at which the inode last changed, which no program can set back."""


def read_state(file: str) -> FileState:
    """Return the present state of a file from `paths.outer_file`."""
    if paths.is_path(file):
        with suppress(OSError):
            status = os.stat(file)
            if not stat.S_ISREG(status.st_mode):  # a folder changes when a chunk is added
                return FileState(file, changed=status.st_ctime_ns)
            time = datetime.fromtimestamp(status.st_mtime, UTC).isoformat()
            return FileState(
                file, status.st_size, time, inode=status.st_ino, changed=status.st_ctime_ns
            )
    elif paths.is_remote(file) or paths.is_in_memory(file):
        for _ in range(_ATTEMPTS):
            with suppress(OSError), libgdal.quietly():
                return _read_virtual_state(file)
    return FileState(file)


def digest_file(state: FileState, samples: int | None) -> str:
    """Digest so many samples of a file, from its start to its end, or else all of it.

    Raise OSError if it cannot be read.
    """
    return (_digest_virtual if state.inode is None else _digest_local)(state, samples)


def digest_in_pieces(state: FileState, threads: int) -> str:
    """Digest all of a file as `digest_file` does, but a large local one by way of its pieces.

    Threads can share the pieces. A single digest would keep them all waiting.
    """
    is_large = state.inode is not None and (state.size or 0) > _PIECE_BYTES
    return _digest_pieces(state, threads) if is_large else digest_file(state, None)


@functools.lru_cache(maxsize=1024)
def _digest_pieces(state: FileState, threads: int) -> str:
    size = state.size or 0

    def digest_piece(start: int) -> str:
        with open(state.name, "rb") as file:
            stop = min(start + _PIECE_BYTES, size)
            return _digest_spans(file, range(start, stop, _READ_BYTES), _READ_BYTES, stop)

    with ThreadPoolExecutor(threads, "gpufilt-digest") as executor:
        digests = executor.map(digest_piece, range(0, size, _PIECE_BYTES))
        return hashlib.sha256("".join(digests).encode()).hexdigest()


def _read_virtual_state(file: str) -> FileState:
    libgdal.clear_network_cache(file)
    headers = libgdal.request_headers(file)
    with libgdal.VirtualFile(file) as opened:
        size = opened.seek(0, os.SEEK_END)
    modified, now = (_parse_time(headers.get(key, "")) for key in ("last-modified", "date"))
    is_fresh = bool(modified and now and abs((now - modified).total_seconds()) <= 1)
    time = modified.isoformat() if modified else None
    return FileState(file, size, time, headers.get("etag"), is_fresh)


def _parse_time(text: str) -> datetime | None:
    with suppress(ValueError):
        time = parsedate_to_datetime(text)
        return time if time.tzinfo else time.replace(tzinfo=UTC)
    return None


@functools.lru_cache(maxsize=1024)  # the members of one archive are many scenes
def _digest_local(state: FileState, samples: int | None) -> str:
    with open(state.name, "rb") as file:
        return _digest_bytes(file, state.size or 0, samples)


def _digest_virtual(state: FileState, samples: int | None) -> str:
    for _ in range(_ATTEMPTS):
        with suppress(OSError), libgdal.quietly(), libgdal.VirtualFile(state.name) as file:
            return _digest_bytes(file, state.size or 0, samples)
        libgdal.clear_network_cache(state.name)
    raise OSError(f"{state.name} cannot be read")


def _digest_bytes(file: Any, size: int, samples: int | None) -> str:
    if samples is None or size <= samples * _SAMPLE_BYTES:
        length, starts = _READ_BYTES, list(range(0, size, _READ_BYTES))
    else:
        length, last = _SAMPLE_BYTES, size - _SAMPLE_BYTES
        starts = [last * index // (samples - 1) // length * length for index in range(samples - 1)]
        starts.append(last)
    return _digest_spans(file, starts, length, size)


def _digest_spans(file: Any, starts: Iterable[int], length: int, end: int) -> str:
    """Digest `length` bytes from each of the starts, or those that lie before `end`."""
    digest = hashlib.sha256()
    for start in starts:
        file.seek(start)
        wanted = min(length, end - start)
        if len(data := file.read(wanted)) < wanted:
            raise OSError("the file ends early")
        digest.update(data)
    return digest.hexdigest()
