"""A file that several threads read and write at once, each at an offset of its own."""

import io
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any


class SharedFile:
    """Each call borrows a handle that no other thread is using, so none waits for another."""

    def __init__(self, path: Path) -> None:
        path.touch()
        self._path = path
        self._idle: list[io.FileIO] = []

    def write(self, offset: int, pieces: Iterable[Any]) -> None:
        """Write some buffers of bytes, one after the other."""
        with self._at(offset) as file:
            for piece in pieces:
                rest = memoryview(piece)
                while rest:  # a write that runs out of room only fails when it is continued
                    rest = rest[file.write(rest) :]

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
