"""Transforms on the host, by FFTW. pyFFTW is imported at first use.

Plans are estimated, never measured: that takes a millisecond, so none needs to be kept, and a
result does not depend on a timing. FFTW is slow down long columns and along real rows, so it is
given complex rows wherever that can be done.
"""

import math
import os
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.cancellation import raise_if_cancelled
from ...core.image import DType
from ..threads import share
from .fft_loops import BinLoops

_CACHE_LINE = 64
_FORWARD, _BACKWARD = "FFTW_FORWARD", "FFTW_BACKWARD"
_LONGEST_CODELET = 128  # up to here, FFTW transforms several columns at once in its vectors
_MAX_IN_CACHE = 1 << 21  # values
_STRIP_BINS = 1 << 17  # of rows that are transformed together
_COLUMNS_AT_ONCE = 32

# FFTW's planner is not thread-safe, and pyFFTW guards the making of plans but not their release.
_planner = threading.RLock()
if hasattr(os, "register_at_fork"):

    def _renew_planner() -> None:
        global _planner
        _planner = threading.RLock()

    os.register_at_fork(
        before=lambda: _planner.acquire(),
        after_in_parent=lambda: _planner.release(),
        after_in_child=_renew_planner,
    )


class FftwPlan:
    """An `FftPlan`. FFTW is quickest along rows, so columns are transposed into rows for it."""

    def __init__(
        self,
        shape: tuple[int, ...],
        rank: int,
        work_dtype: DType,
        threads: int,
        loops: BinLoops,
    ) -> None:
        self._threads = min(threads, *shape[-2:])
        self._loops, self._halving = loops, None if shape[-1] % 2 else loops
        self._axes = tuple(range(-rank, 0))
        self._plans: dict[tuple[Any, ...], Any] = {}
        self._scratches: dict[tuple[str, int], NDArray[Any]] = {}
        half, complex_type = (*shape[:-1], shape[-1] // 2 + 1), np.result_type(work_dtype, 1j)
        max_size = _MAX_IN_CACHE // (4 if threads > 1 else 1)  # only large ones are shared out
        self._is_large = rank == 2 and math.prod(shape[-2:]) > max_size
        self._is_turned = rank == 2 and not self._is_large and min(shape[-2:]) > _LONGEST_CODELET
        self._is_lines = rank == 1 and len(shape) > 1 and self._halving is not None
        if self._is_turned:
            turned = (*half[:-2], half[-1], half[-2])
            first, second = (
                _memory(max(_bytes(s, complex_type) for s in (half, turned))) for _ in "12"
            )
            self.values, self._by_rows = (
                _rows(shape, work_dtype, first),
                _rows(half, complex_type, second),
            )
            self._turned = _rows(turned, complex_type, first).mT
            self.spectrum = _rows(turned, complex_type, second).mT
        elif self._is_large or self._is_lines:
            self.spectrum = _rows(half, complex_type)
            self.values = self.spectrum.view(work_dtype)[..., : shape[-1]]
        else:
            self.values, self.spectrum = _rows(shape, work_dtype), _rows(half, complex_type)

    def forward(self) -> None:
        if self._is_large:
            share(lambda part: self._in_strips(_FORWARD, part, self._threads), self._threads)
            share(lambda part: self._down_columns(_FORWARD, part), self._threads)
        elif self._is_turned:
            self._along_rows(_FORWARD, 0, self.values, self._by_rows, self._turned)
            self._run(("columns", _FORWARD, 0), self._turned, self.spectrum, (-2,))
        elif self._is_lines:
            self._in_strips(_FORWARD, 0, 1)
        else:
            self._run(("all", _FORWARD, 0), self.values, self.spectrum, self._axes)

    def backward(self) -> None:
        if self._is_large:
            share(lambda part: self._down_columns(_BACKWARD, part), self._threads)
            share(lambda part: self._in_strips(_BACKWARD, part, self._threads), self._threads)
        elif self._is_turned:
            self._run(("columns", _BACKWARD, 0), self.spectrum, self._turned, (-2,))
            self._along_rows(_BACKWARD, 0, self.values, self._by_rows, self._turned)
        elif self._is_lines:
            self._in_strips(_BACKWARD, 0, 1)
        else:
            self._run(("all", _BACKWARD, 0), self.spectrum, self.values, self._axes)

    def first_spectrum(self) -> NDArray[Any]:
        return self.spectrum[(slice(1),) * (self.spectrum.ndim - len(self._axes))].copy("K")

    def arranged(self, gains: NDArray[Any]) -> NDArray[Any]:
        return np.ascontiguousarray(gains.mT).mT if self._is_turned else gains

    def close(self) -> None:
        with _planner:
            self._plans.clear()

    def _along_rows(
        self,
        direction: str,
        part: int,
        values: NDArray[Any],
        between: NDArray[Any],
        spectrum: NDArray[Any],
    ) -> None:
        """Transform the rows by way of `between`, which shares no memory with the others."""
        key, bins = ("rows", direction, part, values.shape), between
        if self._halving:
            values, bins = values.view(between.dtype), between[..., :-1]
        if direction == _FORWARD:
            self._run(key, values, bins, (-1,))
        if self._halving:
            self._halving.convert_real_rows(between, spectrum, direction == _FORWARD)
        elif direction == _FORWARD:
            spectrum[...] = between
        else:
            between[...] = spectrum
        if direction == _BACKWARD:
            self._run(key, bins, values, (-1,))

    def _in_strips(self, direction: str, part: int, parts: int) -> None:
        *batch, height, bins = self.spectrum.shape
        step = min(max(_STRIP_BINS // (bins * math.prod(batch)), 1), height)
        between = self._scratch(("strip", part), (*batch, step, bins))
        for top in range(part * step, height, parts * step):
            strip = np.s_[..., top : top + step, :]
            fitting = between[..., : height - top, :]
            self._along_rows(direction, part, self.values[strip], fitting, self.spectrum[strip])

    def _down_columns(self, direction: str, part: int) -> None:
        """Transform the columns, a few at a time, which are transposed into rows in the cache."""
        *batch, height, bins = self.spectrum.shape
        before, after = (self._scratch((n, part), (*batch, _COLUMNS_AT_ONCE, height)) for n in "12")
        for start in range(part * _COLUMNS_AT_ONCE, bins, self._threads * _COLUMNS_AT_ONCE):
            columns = self.spectrum[..., start : start + _COLUMNS_AT_ONCE]
            used = np.s_[..., : columns.shape[-1], :]
            self._loops.turn(columns, before[used])
            self._run(("columns", direction, part), before, after, (-1,))
            self._loops.turn(after[used], columns)

    def _scratch(self, key: tuple[str, int], shape: tuple[int, ...]) -> NDArray[Any]:
        """Return a buffer that both directions share, since each plan would keep one alive."""
        if key not in self._scratches:
            self._scratches[key] = _rows(shape, self.spectrum.dtype)
        return self._scratches[key]

    def _run(
        self,
        key: tuple[Any, ...],
        given: NDArray[Any],
        wanted: NDArray[Any],
        axes: tuple[int, ...],
    ) -> None:
        raise_if_cancelled()
        if key not in self._plans:
            import pyfftw

            flags = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
            with _planner:
                self._plans[key] = pyfftw.FFTW(given, wanted, axes, key[1], flags)
        self._plans[key].update_arrays(given, wanted)
        self._plans[key].execute()


def _rows(shape: tuple[int, ...], dtype: DType, memory: NDArray[Any] | None = None) -> NDArray[Any]:
    size = _bytes(shape, dtype)
    memory = _memory(size) if memory is None else memory[:size]
    return memory.view(dtype).reshape(*shape[:-1], -1)[..., : shape[-1]]


def _bytes(shape: tuple[int, ...], dtype: DType) -> int:
    """Count the bytes of rows that lie an odd number of cache lines apart, to avoid collisions."""
    return math.prod(shape[:-1]) * (-(-shape[-1] * dtype.itemsize // _CACHE_LINE) | 1) * _CACHE_LINE


def _memory(size: int) -> NDArray[Any]:
    """Allocate `size` bytes of zeros at the start of a cache line."""
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][:size]
