"""Fills a header with blocks that any number of threads encode and write."""

import threading
from pathlib import Path

from ..reader import Shape
from .codecs import DEFLATE, NONE, ZSTD, Codec, Share
from .directories import Blocks, Level
from .errors import as_write_errors
from .shared_file import SharedFile


def can_write(levels: list[Level], has_mask: bool) -> bool:
    """Return whether a `BlockWriter` can fill these levels. GDAL's settings may prevent it."""
    directories = [directory for level in levels for directory in level.directories]
    return (
        len(directories) == len(levels) * (1 + has_mask)
        and len({level.image.layout.samples for level in levels}) == 1
        and len({directory.layout.shape for directory in directories}) == 1
        and all(directory.compression in (NONE, DEFLATE, ZSTD) for directory in directories)
    )


class BlockWriter:
    """Appends blocks to a file, after room for its header. Any thread may encode and write."""

    def __init__(
        self,
        path: Path,
        header: bytes,
        levels: list[Level],
        zstd_level: int | None,
        is_temporary: bool,
    ) -> None:
        self.path, self.levels, self._header = path, levels, header
        self._directories = [directory for level in levels for directory in level.directories]
        compressions = {directory.compression for directory in self._directories}
        self._codecs = {it: Codec(it, zstd_level) for it in compressions}
        self._file = SharedFile(path, is_temporary)
        self._lock = threading.Lock()
        self._end, self._next_turn = len(header), 0
        self._max_size = levels[0].image.max_offset()
        self._early: dict[int, list[Blocks]] = {}

    @property
    def block_shape(self) -> Shape:
        return self.levels[0].image.layout.shape

    def encode(self, blocks: Blocks, share: Share) -> Blocks:
        directory, region, contents = blocks
        return Blocks(
            directory, region, self._codecs[directory.compression].encode(contents, share)
        )

    def write(self, encoded: list[Blocks], turn: int | None = None) -> None:
        """Append encoded blocks.

        Calls that are numbered by `turn`, from 0, fill the file in that order, so that its bytes
        do not depend on the threads' timing. A call that is early leaves its blocks to the one
        that it would have to wait for.
        """
        with self._lock:
            if turn is not None:
                self._early[turn], encoded = encoded, []
                while self._next_turn in self._early:
                    encoded += self._early.pop(self._next_turn)
                    self._next_turn += 1
            start = end = self._end
            for blocks in encoded:
                end = self._end = blocks.place(end)
        with as_write_errors(self.path):
            self._check_size(end)
            self._file.write(start, [content for blocks in encoded for content in blocks.contents])

    def finish(self) -> None:
        """Write the header, with the place of every block. Raise OSError if one is lacking."""
        self._file.write(0, [self._filled_header()])

    def close(self) -> None:
        self._file.close()

    def _filled_header(self) -> bytearray:
        header = bytearray(self._header)
        for directory in self._directories:
            directory.enter_into(header)
        return header

    def _check_size(self, size: int) -> None:
        if size > self._max_size:
            raise OSError("a classic TIFF holds no more than 4 GiB; give --co BIGTIFF=YES")
