"""The threads, the GPUs and the memory that the scenes of a batch share."""

import ctypes
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from queue import SimpleQueue
from typing import NamedTuple

from ..backends import dispatch
from ..backends.base import Backend
from ..backends.cuda.backend import CudaBackend
from ..backends.cuda.devices import get_cuda_backend, usable_gpus
from ..backends.cuda.transfers import MAX_PINNED_BYTES, STREAMS, limit_pinned_memory
from ..backends.threads import limit_threads, thread_count
from ..core.cancellation import cancellation_scope
from ..core.memory import machine_memory
from ..io import gdal
from .progress import SceneStats

_MAX_PINNED_SHARE = 1 / 8  # of the memory
_KEPT_BYTES = 16 << 20
_GDAL_CACHE_BYTES = 32 << 20  # blocks are read and written once, so it need not be large


class Resources(NamedTuple):
    """The limits that the user sets on a batch. None takes what the machine has.

    `jobs` counts the threads for each of decoding, filtering and encoding. `memory` is in bytes.
    """

    backend: str | None = None
    devices: Sequence[int] | None = None
    jobs: int | None = None
    memory: int | None = None


class ResourcePool:
    """The threads, GPUs and memory of a batch.

    Use it as a context manager. Leaving it stops every scene that is still running.
    """

    def __init__(self, resources: Resources) -> None:
        self.jobs = resources.jobs or thread_count()
        self._backend = "cuda" if resources.devices else resources.backend
        self._gpus = _find_gpus(self._backend, resources.devices)
        self.allowed_memory = resources.memory or machine_memory() // 2
        self.max_pinned_memory = MAX_PINNED_BYTES * len(self._gpus)
        self._pinned = min(self.max_pinned_memory, int(self.allowed_memory * _MAX_PINNED_SHARE))
        self.memory = self.allowed_memory - self._pinned
        """The bytes that are left for windows, after the GPUs' pinned buffers."""
        is_on_host = self._backend not in (None, "cuda")
        self._host = dispatch.get_backend(str(self._backend)) if is_on_host else None

        self._idle_gpus: SimpleQueue[Backend] = SimpleQueue()
        for gpu in self._gpus * STREAMS:
            self._idle_gpus.put(gpu)
        self._idle_cores = threading.Semaphore(self.jobs)
        self.windows = max(self.jobs, STREAMS * len(self._gpus))
        """How many windows can be filtered at once."""

        self._queue_lock, self._freed = threading.Lock(), threading.Condition()
        self._reserved: list[tuple[int, int]] = []
        """The bytes and the number of windows that each active scene has reserved."""
        self._is_stopping = False
        self._exits = ExitStack()

    def __enter__(self) -> "ResourcePool":
        _keep_freed_memory(min(_KEPT_BYTES, self.memory // 8))
        self._exits.enter_context(gdal.configured(_GDAL_CACHE_BYTES))
        self._settings = gdal.current_settings()
        self.decoders = self._exits.enter_context(self.executor("decode", self.jobs))
        self.filterers = self._exits.enter_context(self.executor("filter", self.windows))
        # Scenes get one thread more than there are cores, since they often wait for the disk.
        self.scenes = self._exits.enter_context(self.executor("scene", self.jobs + 1))
        return self

    def __exit__(self, *_: object) -> None:
        self._is_stopping = True
        self.scenes.shutdown(wait=False, cancel_futures=True)
        self._exits.close()

    def executor(self, purpose: str, threads: int) -> ThreadPoolExecutor:
        """Return a new thread pool whose threads have the batch's GDAL settings."""
        name = f"gpufilt-{purpose}"
        return ThreadPoolExecutor(threads, name, gdal.configure_thread, (self._settings,))

    def check_running(self) -> None:
        """Raise CancelledError if the batch is being stopped."""
        if self._is_stopping:
            raise CancelledError

    def backend_name(self, pixels: int) -> str:
        """Choose the backend for a scene of so many pixels.

        A scene that is too small to repay the transfer stays on the CPU, unless a GPU was asked
        for.
        """
        if self._gpus and (self._backend or pixels >= dispatch.MIN_PIXELS_FOR_TRANSFER):
            return "cuda"
        return self.host_backend().name

    def host_backend(self) -> Backend:
        """Return the backend for work that does not go to a GPU."""
        return self._host or dispatch.best_host_backend()

    def gpu_memory_for_a_window(self, pixels: int) -> int:
        """Return the bytes that a window of such a scene may take on any GPU, or 0 on a CPU."""
        if self.backend_name(pixels) != "cuda":
            return 0
        return min(gpu.memory for gpu in self._gpus) // (STREAMS + 1)  # one share is left spare

    @contextmanager
    def backend(self, name: str) -> Iterator[Backend]:
        """Wait for a free GPU or core, and yield its backend."""
        if name == "cuda":
            gpu = self._idle_gpus.get()
            try:
                with limit_pinned_memory(self._pinned // len(self._gpus)):
                    yield gpu
            finally:
                self._idle_gpus.put(gpu)
            return
        with self.core():
            yield dispatch.get_backend(name)

    @contextmanager
    def computing(self, stats: SceneStats) -> Iterator[Backend]:
        """Wait for a GPU or a core for a scene, and yield its backend.

        The body is timed and can be stopped.
        """
        with self.backend(self.backend_name(stats.pixels)) as backend, stats.timing("compute"):
            if backend.device is not None:
                stats.devices.add(backend.device)
            with cancellation_scope(self.check_running):
                yield backend

    @contextmanager
    def core(self) -> Iterator[None]:
        """Wait for a free core. If there are fewer windows than cores, each gets several."""
        active_windows = sum(windows for _, windows in self._reserved)
        with self._idle_cores, limit_threads(max(self.jobs // max(active_windows, 1), 1)):
            yield

    @contextmanager
    def reserved(self, memory: int, windows: int) -> Iterator[None]:
        """Reserve `memory` bytes for a scene that filters so many `windows` at once.

        Scenes wait in order of arrival until the others leave enough. A scene that is alone never
        waits.
        """

        def has_room() -> bool:
            return not self._reserved or memory + sum(m for m, _ in self._reserved) <= self.memory

        with self._queue_lock, self._freed:
            self._freed.wait_for(has_room)
            self._reserved = [*self._reserved, (memory, windows)]
        try:
            yield
        finally:
            with self._freed:
                index = self._reserved.index((memory, windows))
                self._reserved = self._reserved[:index] + self._reserved[index + 1 :]
                self._freed.notify_all()


def _keep_freed_memory(size: int) -> None:
    """Make glibc keep one window's arrays of up to this size for the next window.

    Otherwise it returns them to the system while the GIL is held, and each page faults anew. Its
    thresholds follow the largest block that was ever freed, so it is enough to free one.
    """
    if sys.platform == "linux":  # an array would count towards the peak that tracemalloc reports
        libc = ctypes.CDLL(None)
        libc.malloc.restype = ctypes.c_void_p
        libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(size))))


def _find_gpus(backend: str | None, devices: Sequence[int] | None) -> list[CudaBackend]:
    if devices:
        return [get_cuda_backend(device) for device in devices]
    return [*usable_gpus(needs_one=bool(backend))] if backend in (None, "cuda") else []
