"""Compiled loops over FFTW's arrays of complex bins: see kernels/runtime/cpu/spectra.cuh."""

import ctypes
import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.image import DType
from ..compiled import sources

Bins = NDArray[Any]


class BinLoops:
    """The loops of one library. Each works on the last two axes of its arrays."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library

    def convert_real_rows(self, halved: Bins, spectrum: Bins, is_forward: bool) -> None:
        """Convert between the spectra of real rows read as complex, and their true spectra."""
        half = halved.shape[-1] - 1
        twiddles = _twiddles(half, halved.dtype, is_forward)
        sizes = halved.shape[-2], half, halved.strides[-2], *spectrum.strides[-2:]
        for plane in _planes(halved):
            arrays = halved[plane], spectrum[plane], twiddles
            self._call("real_rows", "RealRows", arrays, *sizes, is_forward)

    def turn(self, source: Bins, target: Bins) -> None:
        """Transpose `source` into `target`. Both have contiguous rows."""
        sizes = *source.shape[-2:], source.strides[-2], target.strides[-2]
        for plane in _planes(source):
            self._call("turn_bins", "TurnedBins", (source[plane], target[plane]), *sizes)

    def convolve_columns(self, spectra: Bins, factors: Bins) -> None:
        """Convolve each column of `spectra` with that of `factors`, in place."""
        sizes = *spectra.shape[-2:], len(factors), spectra.strides[-2], factors.strides[-2]
        for plane in _planes(spectra):
            self._call("bin_columns", "BinColumns", (spectra[plane], factors), *sizes)

    def _call(self, name: str, struct: str, arrays: tuple[Bins, ...], *numbers: int) -> None:
        work_dtype = "float" if arrays[0].dtype == np.complex64 else "double"
        arguments = sources.struct(struct)(*(array.ctypes.data for array in arrays), *numbers)
        getattr(self._library, f"{name}_{work_dtype}")(ctypes.byref(arguments))


def _planes(array: Bins) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, array.shape[:-2]))


@lru_cache(maxsize=16)
def _twiddles(half: int, dtype: DType, is_forward: bool) -> Bins:
    forward = -1j * np.exp(-1j * np.pi * np.arange(half // 2 + 1) / half)
    return np.asarray(forward if is_forward else forward.conj(), dtype)
