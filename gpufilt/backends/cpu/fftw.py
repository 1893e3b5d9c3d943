"""Transforms by FFTW, for a few lines or very long ones. pyFFTW is imported at first use.

Plans are estimated, never measured: that takes a millisecond, so none needs to be kept, and a
result does not depend on a timing.
"""

import os
import threading
from typing import Any

import numpy as np

from ...core.cancellation import raise_if_cancelled
from ...core.image import Array, DType
from ..fft import FftPlan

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


class FftwPlan(FftPlan):
    """Transforms all axes in one call of FFTW, on one thread."""

    def __init__(self, shape: tuple[int, ...], rank: int, work_dtype: DType) -> None:
        import pyfftw

        self._rank = rank
        self._plans: dict[str, Any] = {}
        half = (*shape[:-1], shape[-1] // 2 + 1)
        self._values = pyfftw.empty_aligned(shape, work_dtype)
        self.spectrum = pyfftw.empty_aligned(half, np.result_type(work_dtype, 1j))

    def forward(self) -> None:
        self._run("FFTW_FORWARD", self.values, self.spectrum)

    def backward(self) -> None:
        self._run("FFTW_BACKWARD", self.spectrum, self.values)

    def close(self) -> None:
        with _planner:
            self._plans.clear()

    def _run(self, direction: str, given: Array, wanted: Array) -> None:
        import pyfftw

        raise_if_cancelled()
        if direction not in self._plans:
            axes, flags = tuple(range(-self._rank, 0)), ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
            with _planner:
                self._plans[direction] = pyfftw.FFTW(given, wanted, axes, direction, flags)
        self._plans[direction].execute()
