"""Finds the GPUs, and tests each one before its first use."""

import os
import threading
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ...core.image import Source, Target
from ..base import BackendUnavailable
from ..compiled.launch import Launch
from . import diagnosis
from .backend import CudaBackend
from .diagnosis import Failure

_RETRY_SECONDS = 30  # how long calls that merely prefer a GPU avoid one that was busy


class _Devices:
    """What this process knows of its GPUs. Failures are slow, so they are kept too."""

    def __init__(self) -> None:
        self.cupy: Any = None
        self._lock = threading.Lock()
        self._count: int | Failure | None = None
        self._probed: dict[int, tuple[CudaBackend | Failure, float]] = {}
        self._opened: set[int] = set()
        self._warned_of: set[tuple[int | None, str]] = set()

    def count(self) -> int | Failure:
        if self._count is None:
            with self._lock:
                self._count = self._count or self._load_cupy()
        return self._count

    def probed(self, device: int, retry_after: float = 0) -> CudaBackend | Failure:
        """Test a GPU once. A failure that may pass is tested again after `retry_after` seconds."""
        outcome, _ = self._probed.get(device, (None, 0))
        if isinstance(outcome, CudaBackend):
            return outcome
        with self._lock:
            outcome, when = self._probed.get(device, (None, 0))
            may_pass = isinstance(outcome, Failure) and outcome.may_pass
            if outcome is None or (may_pass and time.monotonic() - when >= retry_after):
                outcome = _in_a_new_thread(lambda: _probe(self.cupy, device, self._opened))
                self._probed[device] = outcome, time.monotonic()
            return outcome

    def warn_once(self, failures: Iterable[tuple[int | None, Failure]]) -> None:
        """Warn of new failures, once for each reason. A device of None stands for all GPUs."""
        by_reason = defaultdict(list)
        with self._lock:
            for device, (reason, is_gpu_present, _) in failures:
                if is_gpu_present and (device, reason) not in self._warned_of:
                    self._warned_of.add((device, reason))
                    by_reason[reason].append(device)
        for reason, devices in by_reason.items():
            which = "the GPU" if devices == [None] else f"GPU {', '.join(map(str, devices))}"
            warnings.warn(f"gpufilt cannot use {which}: {reason}", RuntimeWarning, stacklevel=1)

    def _load_cupy(self) -> int | Failure:
        try:
            import cupy
        except Exception as error:  # a broken install raises more than ImportError
            return diagnosis.of_import(error)
        self.cupy = cupy
        try:
            return int(cupy.cuda.runtime.getDeviceCount())
        except Exception as error:
            return diagnosis.of_runtime(cupy, error)


_devices = _Devices()
_inherited: list[_Devices] = []


def device_count() -> int:
    """Return the number of GPUs, usable or not. Raise `BackendUnavailable` if there is none."""
    if isinstance(count := _devices.count(), Failure):
        raise BackendUnavailable(f"the cuda backend is not available: {count.reason}")
    return count


def get_cuda_backend(device: int | None = None) -> CudaBackend:
    """Return the backend of a GPU, or raise `BackendUnavailable`.

    The default is the thread's current GPU, or the first other one if that cannot be used.
    """
    count = device_count()
    if device is not None and not 0 <= device < count:
        raise BackendUnavailable(f"there is no GPU {device}; the devices are 0 to {count - 1}")
    backend, failures = _first_usable(_current_first(count) if device is None else [device])
    if backend is None:
        raise _unavailable(failures)
    if failures:
        _devices.warn_once(failures)
    return backend


def preferred_gpu() -> CudaBackend | None:
    """Return the default GPU for a call that can do without one. Warn of those that fail."""
    if isinstance(count := _devices.count(), Failure):
        _devices.warn_once([(None, count)])
        return None
    backend, failures = _first_usable(_current_first(count), _RETRY_SECONDS)
    if failures:
        _devices.warn_once(failures)
    return backend


def usable_gpus(needs_one: bool) -> list[CudaBackend]:
    """Return the GPUs that work, and warn of the others. If `needs_one`, none is an error."""
    count = device_count() if needs_one else _devices.count()
    if isinstance(count, Failure):
        _devices.warn_once([(None, count)])
        return []
    outcomes = [_devices.probed(device) for device in range(count)]
    failures = [(device, it) for device, it in enumerate(outcomes) if isinstance(it, Failure)]
    if needs_one and len(failures) == count:
        raise _unavailable(failures)
    _devices.warn_once(failures)
    return [outcome for outcome in outcomes if isinstance(outcome, CudaBackend)]


def _current_first(count: int) -> list[int]:
    try:
        current = int(_devices.cupy.cuda.runtime.getDevice())
    except RuntimeError:  # the probe will meet the same error, and explain it
        current = 0
    return [current, *(device for device in range(count) if device != current)]


def _first_usable(
    devices: Iterable[int], retry_after: float = 0
) -> tuple[CudaBackend | None, list[tuple[int, Failure]]]:
    failures: list[tuple[int, Failure]] = []
    for device in devices:
        if isinstance(outcome := _devices.probed(device, retry_after), CudaBackend):
            return outcome, failures
        failures.append((device, outcome))
    return None, failures


def _unavailable(failures: list[tuple[int, Failure]]) -> BackendUnavailable:
    device, failure = failures[0]
    return BackendUnavailable(
        f"the cuda backend is not available on GPU {device}: {failure.reason}"
    )


def _in_a_new_thread(probe: Callable[[], CudaBackend | Failure]) -> CudaBackend | Failure:
    """Run a probe apart from the caller, whose current device and stream stay as they are."""
    outcomes: list[CudaBackend | Failure] = []
    thread = threading.Thread(target=lambda: outcomes.append(probe()))
    thread.start()
    thread.join()
    return outcomes[0]


def _probe(cupy: Any, device: int, opened: set[int]) -> CudaBackend | Failure:
    """Return the backend if a kernel compiles, runs and gives the right values."""
    float32 = np.dtype(np.float32)
    try:
        candidate = CudaBackend(cupy, device, opened)
        with candidate.active():
            ramp = candidate.empty((1, 4), np.dtype(np.uint8))
            ramp.set(np.array([[0, 1, 2, 3]], np.uint8))
            result = candidate.zeros(ramp.shape, float32)
            launch = Launch(candidate, "probe", float32, ramp.shape)
            launch.read(launch.arguments.source, Source(ramp, float32))
            launch.write(launch.arguments.target, Target(result))
            launch.run_with_planes("values")
            values = candidate.download(result).tolist()
    except Exception as error:
        return diagnosis.of_probe(cupy, device, error)
    if values != [[1, 3, 5, 7]]:
        return Failure(
            f"a test kernel returned wrong values, {values}; check the GPU and its driver"
        )
    return candidate


def forget_devices() -> None:
    """Look for GPUs anew at the next call."""
    global _devices
    _devices = _Devices()


def _after_fork() -> None:
    """The streams, plans and buffers are the parent's, so the child must never release them."""
    _inherited.append(_devices)
    forget_devices()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
