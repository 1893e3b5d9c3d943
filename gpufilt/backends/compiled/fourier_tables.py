"""The tables that kernels/runtime/cpu/butterflies.h needs for transforms of one length."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.image import DType
from ..fft import fast_length, radices_of
from . import sources


class FourierTables:
    """The struct of the same name as `arguments`, and the arrays that it points to."""

    def __init__(self, length: int, work_dtype: DType) -> None:
        self.arrays: list[NDArray[Any]] = []
        self._complex_type = np.result_type(work_dtype, 1j)
        self.padded = padded = length if radices_of(length) is not None else fast_length(2 * length)
        radices = radices_of(padded) or ()
        # Each stage sorts the frequencies by one more digit, beginning with the lowest.
        places = np.arange(padded, dtype=np.int32).reshape(radices).T.ravel()
        self.arguments = arguments = sources.struct("FourierTables")(length, padded, radices)
        arguments.roots = self._hold(_turns(np.arange(padded), padded))
        if padded != length:
            chirp = _turns(np.arange(length) ** 2, 2 * length)
            both_ways = np.concatenate((chirp, np.zeros(padded - 2 * length + 1), chirp[:0:-1]))
            spectrum = np.fft.fft(both_ways.conj(), norm="forward")[places.argsort()]
            arguments.chirp, arguments.chirp_spectrum = self._hold(chirp), self._hold(spectrum)
            places = np.arange(length, dtype=np.int32)
        arguments.places = self._hold(places)
        self.twiddles = self._hold(-1j * _turns(np.arange(length // 2 + 1), 2 * length))
        """The address of the twiddles of `FourierRows`, for a row of twice the length."""

    def _hold(self, table: NDArray[Any]) -> int:
        self.arrays.append(table.astype(self._complex_type) if table.dtype.kind == "c" else table)
        return int(self.arrays[-1].ctypes.data)


fourier_tables = lru_cache(maxsize=32)(FourierTables)


def _turns(steps: NDArray[Any], period: int) -> NDArray[Any]:
    """Return exp(-2 pi i steps / period), from the smallest angles that give it."""
    return np.asarray(np.exp(-2j * np.pi * ((steps + period // 2) % period - period // 2) / period))
