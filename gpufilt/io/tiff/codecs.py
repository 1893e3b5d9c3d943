"""Compresses blocks. The libraries release the GIL while they work."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np
import zstandard
from isal import isal_zlib
from numpy.typing import NDArray

NONE, DEFLATE, ZSTD = 1, 8, 50000
"""TIFF's numbers for the compressions that are served."""

Share: TypeAlias = Callable[[Callable[[int], None], int], None]
"""Calls a function with each number below a count, perhaps in several threads."""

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

    def encode(self, blocks: NDArray[Any], share: Share) -> list[Any]:
        """Return the bytes for each block of an array (blocks, y, x). Booleans become bits.

        A block whose rows are all alike, as where everything is nodata, is encoded only once.
        """
        rows = np.packbits(blocks, axis=-1) if blocks.dtype == bool else blocks.view(np.uint8)
        may_repeat = (rows[:, 0] == rows[:, -1]).all(axis=-1).tolist()
        encoded: list[Any] = list(rows.reshape(len(rows), -1))

        def encode_one(index: int) -> None:
            if may_repeat[index] and (rows[index] == (first := rows[index, 0])).all():
                encoded[index] = self._compress_repeated(first.tobytes(), rows.shape[1])
            else:
                encoded[index] = self._compress(encoded[index])

        share(encode_one, len(encoded))
        return encoded
