"""Transforms of many lines at once, one in each lane of a vector: kernels/runtime/cpu/spectra.cpp.

Planning them measures nothing, so the first call is quick and no result depends on a timing.
"""

import ctypes
import math

import numpy as np

from ...core.image import Array, DType
from ..compiled import recording
from ..compiled.backend import CompiledBackend
from ..compiled.fourier_passes import AxisPass, plan_passes, point_at_factors
from ..fft import FftPlan, Multiply

_BYTE, _CACHE_LINE = np.dtype(np.uint8), 64
_LONGEST_LINE = 1 << 15  # a tile holds two of them in each lane
_FEWEST_ROWS = 4
_WORK_PER_VALUE = 32
_MAX_REPLAYED_BYTES = 6 << 20  # a replay holds on to the factors, and saves little on a large image


def suits_vectors(shape: tuple[int, ...], rank: int) -> bool:
    """Return whether there are enough lines to fill vectors, and they fit into a tile."""
    return math.prod(shape[:-1]) >= _FEWEST_ROWS and max(shape[-rank:]) <= _LONGEST_LINE


class VectorFftPlan(FftPlan):
    """Transforms in place, by one launch for each axis."""

    def __init__(
        self, backend: CompiledBackend, shape: tuple[int, ...], rank: int, work_dtype: DType
    ) -> None:
        self._backend, self._rank = backend, rank
        self._work = math.prod(shape) * _WORK_PER_VALUE
        pitch, self._passes = plan_passes(backend.limits, shape, rank, work_dtype)
        rows = recording.allocated(_aligned((*shape[:-1], pitch), _BYTE), _aligned)
        if rows.nbytes > _MAX_REPLAYED_BYTES:
            recording.forbid()
        self._address = backend.address(rows)
        self._values = rows.view(work_dtype)[..., : shape[-1]]
        self.spectrum = rows.view(np.result_type(work_dtype, 1j))[..., : shape[-1] // 2 + 1]

    def forward(self) -> None:
        for step in self._passes:
            self._run(step, is_forward=True)

    def backward(self) -> None:
        for step in reversed(self._passes):
            self._run(step, is_forward=False)

    def filter(self, factors: Array, multiply: Multiply) -> None:
        """The last pass multiplies its columns and takes them back, while they are in the cache."""
        *outer, last = self._passes
        if not outer:
            super().filter(factors, multiply)
            return
        for step in outer:
            self._run(step, is_forward=True)
        self._run(last, is_forward=True, factors=factors)
        for step in reversed(outer):
            self._run(step, is_forward=False)

    def _run(self, step: AxisPass, is_forward: bool, factors: Array | None = None) -> None:
        arguments = type(step.arguments).from_buffer_copy(step.arguments)
        arguments.rows.data, arguments.is_forward = self._address, is_forward
        tables = step.tables.arrays
        if factors is not None:
            tables = [*tables, factors]
            point_at_factors(arguments, factors, self._backend.address(factors), self._rank)
        self._backend.run(step.kernel, arguments, step.tiles, self._backend.workers(self._work))
        launched = self._backend, step.kernel, arguments, step.tiles, self._work
        recording.note(recording.Launched(*launched, [arguments.rows], tables))


def _aligned(shape: tuple[int, ...], dtype: DType) -> Array:
    """Return an array that begins at a cache line."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _CACHE_LINE, _BYTE)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % _CACHE_LINE
    return np.ndarray(shape, dtype, memory, start)
