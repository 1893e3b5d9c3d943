"""Puts encoded blocks into the order of a cloud-optimised GeoTIFF."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np

from .block_writer import BlockWriter
from .directories import Level
from .shared_file import SharedFile

_FRAME = 4
"""GDAL puts a block's size in so many bytes before it, and repeats so many of its last after it."""
_COPY_BYTES = 2 << 20


class CogWriter(BlockWriter):
    """Collects blocks in the file `spool` as they come, and copies them to `path` at the end.

    A COG begins with its smallest overview, so no block has its place before all have their sizes.
    """

    def __init__(
        self,
        path: Path,
        spool: Path,
        header: bytes,
        levels: list[Level],
        zstd_level: int | None,
        threads: int,
    ) -> None:
        # GDAL may have written a first block before it was stopped.
        offsets = np.concatenate([it.offsets.ravel() for each in levels for it in each.directories])
        end = offsets[offsets > 0].min(initial=len(header) + _FRAME) - _FRAME
        super().__init__(spool, header[:end], levels, zstd_level, is_temporary=True)
        self._final, self._threads = path, threads

    def finish(self) -> None:
        sources, sizes = self._assign_places()
        ends = len(self._header) + np.cumsum(sizes + 2 * _FRAME)
        self._check_size(ends[-1])
        header = self._filled_header()
        cuts = np.flatnonzero(np.diff(ends // _COPY_BYTES)) + 1

        with closing(SharedFile(self._final, is_temporary=False)) as file:

            def copy(blocks: slice) -> None:
                framed = self._framed(sources[blocks].tolist(), sizes[blocks].tolist())
                file.write(int(ends[blocks][-1]) - len(framed), [framed])

            file.write(0, [header])
            with ThreadPoolExecutor(self._threads, "gpufilt-copy") as pool:
                list(pool.map(copy, map(slice, [0, *cuts], [*cuts, None])))

    def _assign_places(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each block its offset in the COG. Return their old offsets and sizes, in order.

        The levels go from the smallest to the largest, each row by row, and a block of a mask
        follows its block of the image.
        """
        sources, sizes, start = [], [], len(self._header)
        for level in reversed(self.levels):
            directories = level.directories
            sources.append(np.stack([it.offsets.ravel() for it in directories], axis=1).ravel())
            sizes.append(np.stack([it.sizes.ravel() for it in directories], axis=1).ravel())
            ends = start + np.cumsum(sizes[-1] + 2 * _FRAME)
            for number, directory in enumerate(directories):
                directory.offsets.flat[:] = (ends - _FRAME - sizes[-1])[number :: len(directories)]
            start = ends[-1]
        return np.concatenate(sources), np.concatenate(sizes)

    def _framed(self, sources: list[int], sizes: list[int]) -> memoryview:
        """Read blocks from the spool, and return them end to end, each in its frame."""
        framed = rest = np.empty(sum(sizes) + 2 * _FRAME * len(sizes), np.uint8).data
        for source, size in zip(sources, sizes, strict=True):
            end = _FRAME + size
            rest[:_FRAME] = size.to_bytes(_FRAME, "little")
            self._file.read_into(source, rest[_FRAME:end])
            rest[end : end + _FRAME] = rest[end - _FRAME : end]
            rest = rest[end + _FRAME :]
        return framed
