"""Compresses blocks. The libraries release the GIL while they work."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import zstandard
from isal import isal_zlib
from numpy.typing import NDArray

NONE, DEFLATE, ZSTD = 1, 8, 50000
"""TIFF's numbers for the compressions that are served."""

_ISAL_LEVEL = 2
"""On smoothed scenes it is as quick as 0 and 1 and smaller, and 3 takes 1.7 times as long."""
_ZSTD_LEVEL = 3
"""The library's default. GDAL's, 9, takes four times as long and saves up to 7 percent."""


class Codec:
    """Encodes the blocks of one file that have one compression. Any thread may call it."""

    def __init__(self, compression: int, zstd_level: int | None = None) -> None:
        compressors: dict[int, Callable[[Any], Any]] = {
            NONE: lambda content: content,
            DEFLATE: partial(isal_zlib.compress, level=_ISAL_LEVEL),
            ZSTD: partial(zstandard.compress, level=zstd_level or _ZSTD_LEVEL),
        }
        compress = self._compress = compressors[compression]
        self._compress_repeated = lru_cache(maxsize=4)(lambda row, count: compress(row * count))

    def encode(self, block: NDArray[Any]) -> Any:
        """Return the bytes for a contiguous array of rows. Booleans are packed into bits.

        A block whose rows are all alike, as where everything is nodata, is encoded only once.
        """
        rows = block.reshape(len(block), -1)
        rows = np.packbits(rows, axis=1) if block.dtype == bool else rows.view(np.uint8)
        first = rows[0].tobytes()
        if first == rows[-1].tobytes() and np.array_equal(rows[1:], rows[:-1]):
            return self._compress_repeated(first, len(rows))
        return self._compress(rows.reshape(-1).data)
