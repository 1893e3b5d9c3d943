"""A file that several threads read and write at once, each at an offset of its own."""

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

_MIN_FLUSH_BYTES = 256 << 10


class SharedFile:
    """Each call borrows a handle that no other thread is using, so none waits for another.

    Unless the file `is_temporary`, the system is told to start flushing each write. So the disk
    works beside the cores, and little is left to wait for when the file is committed.
    """

    def __init__(self, path: Path, is_temporary: bool) -> None:
        path.touch()
        self._path = path
        self._starts_flushing = not is_temporary and hasattr(os, "posix_fadvise")
        self._idle: list[io.FileIO] = []

    def write(self, offset: int, pieces: Iterable[Any]) -> None:
        """Write some buffers of bytes, one after the other."""
        with self._at(offset) as file:
            for piece in pieces:
                rest = memoryview(piece)
                while rest:  # a write that runs out of room only fails when it is continued
                    rest = rest[file.write(rest) :]
            if self._starts_flushing and (size := file.tell() - offset) >= _MIN_FLUSH_BYTES:
                with suppress(OSError):  # it is only advice
                    os.posix_fadvise(file.fileno(), offset, size, os.POSIX_FADV_DONTNEED)

    def read_into(self, offset: int, buffer: memoryview) -> None:
        with self._at(offset) as file:
            while buffer:
                if not (count := file.readinto(buffer)):
                    raise OSError(f"{self._path} was cut short")
                buffer = buffer[count:]

    def close(self) -> None:
        """Close all handles, none of which may be in use. A network disk may report errors now."""
        with ExitStack() as exits:
            while self._idle:
                exits.callback(self._idle.pop().close)

    @contextmanager
    def _at(self, offset: int) -> Iterator[io.FileIO]:
        try:
            file = self._idle.pop()
        except IndexError:
            file = io.FileIO(self._path, "r+")
        try:
            file.seek(offset)
            yield file
        finally:
            self._idle.append(file)
