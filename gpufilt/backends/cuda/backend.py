"""One GPU: its memory, its launches and its transforms."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.image import Array, DType
from ...core.memory import round_up
from ..compiled import recording, sources
from ..compiled.backend import CompiledBackend
from ..compiled.launch import WIDEST_ACCESS
from ..compiled.tiles import LEAST_GPU_SCRATCH_BYTES, TileLimits
from ..fft import FftPlan
from . import chains, specialisation
from .cufft import CufftPlan, PlanCache
from .diagnosis import NO_MEMORY
from .keep_alive import KeepAlive
from .transfers import Transfers, TransferStreams

COMPILE_OPTIONS = ("--std=c++17",)

# Below this many pixels, the general instance takes no longer than Python needs to launch it.
SPECIALISED_FROM = 1 << 19
_RESERVED_SHARED_BYTES = 1024  # in each block, by CUDA itself, from sm_80 on
_SHARED_UNIT = 128  # shared memory is handed out in multiples of this

# CuPy sends an array through a pinned buffer of its own, which it rounds up and never releases.
_MAX_BYTES_THROUGH_CUPY = 256 << 10
_MIN_PADDED_ROW_BYTES = 1024  # so that padding adds less than 2 %


class CudaBackend(CompiledBackend):
    """One GPU. Its primitives run in the current stream, and must be called inside `active()`."""

    name = "cuda"
    device: int

    def __init__(self, cupy: Any, device: int, opened_devices: set[int]) -> None:
        """All backends of a process share `opened_devices`, the GPUs that have a context."""
        self.device, self._opened_devices = device, opened_devices
        self.cupy = cupy
        self._properties = cupy.cuda.runtime.getDeviceProperties(device)
        self.memory: int = self._properties["totalGlobalMem"]
        self._plans = PlanCache(cupy, max_bytes=self.memory // 16)
        self._kernels: dict[Hashable, tuple[Any, int]] = {}
        self._chains: dict[str, tuple[Any, int, NDArray[np.bool_]]] = {}
        self._streams = TransferStreams(cupy)
        self._keep_alive = KeepAlive(self.active)
        self._threads = sources.constant("runtime/gpu.cuh", "THREADS")
        self._extent_bytes = sources.constant("runtime/gpu.cuh", "EXTENT_BYTES")
        reserved = _RESERVED_SHARED_BYTES if self._properties["major"] >= 8 else 0
        self._shared_bytes: int = self._properties["sharedMemPerBlockOptin"] + reserved
        self._block_overhead = reserved + self._extent_bytes
        self.limits = TileLimits(
            vector_bytes=None,
            run_vectors=sources.constant("runtime/gpu.cuh", "RUN_VECTORS"),
            run_height=sources.constant("runtime/gpu.cuh", "RUN_HEIGHT"),
            tiles=((64, 64), (32, 64), (64, 32), (48, 32), (32, 32), (16, 32)),
            strips=(64, 32, 16),
            scratch_bytes=self._scratch_for(blocks=3),
            most_scratch_bytes=self._scratch_for(blocks=2),
            specialised_from=SPECIALISED_FROM,
        )

    def _scratch_for(self, blocks: int) -> int:
        """Return the scratch that each tile may have, if a multiprocessor is to hold so many."""
        share = self._shared_bytes // blocks // _SHARED_UNIT * _SHARED_UNIT
        return max(share - self._block_overhead, LEAST_GPU_SCRATCH_BYTES)

    def _blocks_with(self, scratch_bytes: int) -> int:
        """Return how many such tiles fit into a multiprocessor's shared memory."""
        return self._shared_bytes // round_up(self._block_overhead + scratch_bytes, _SHARED_UNIT)

    @property
    def may_wait(self) -> bool:
        return not self.cupy.cuda.get_current_stream(self.device).is_capturing()

    @property
    def is_transferring(self) -> bool:
        """Whether this thread is inside `transfers()`."""
        return self._streams.current is not None

    def describe(self) -> str:
        found = self._properties
        return (
            f"GPU {self.device}: {found['name'].decode()}, sm_{found['major']}{found['minor']}, "
            f"{found['totalGlobalMem'] / 2**30:.0f} GiB, CuPy {self.cupy.__version__}"
        )

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make this the thread's current device, and go back to the previous one afterwards.

        A thread that has used no GPU reports GPU 0 as current. Going back there would open a
        context on a GPU that nobody asked for and that may be taken, so such a thread stays here.
        """
        runtime = self.cupy.cuda.runtime
        previous = runtime.getDevice()
        goes_back = previous != self.device and (
            previous in self._opened_devices or self.cupy.cuda.driver.ctxGetCurrent()
        )
        runtime.setDevice(self.device)
        self._opened_devices.add(self.device)
        try:
            yield
        finally:
            if goes_back:
                runtime.setDevice(previous)

    def stream_key(self) -> Hashable:
        """Identify this device's current stream. Each thread has a per-thread stream of its own."""
        stream = self.cupy.cuda.get_current_stream(self.device)
        is_per_thread = stream.ptr == self.cupy.cuda.runtime.streamPerThread
        # The stream itself is in the key, so that its handle is not given to another meanwhile.
        return stream, threading.get_ident() if is_per_thread else None

    def empty(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return recording.allocated(
            self._plans.making_room(self.cupy.empty, shape, dtype), self.empty
        )

    def aligned_shape(self, shape: tuple[int, ...], dtype: DType) -> tuple[int, ...]:
        if shape[-1] * dtype.itemsize < _MIN_PADDED_ROW_BYTES:
            return shape
        return *shape[:-1], round_up(shape[-1], max(WIDEST_ACCESS // dtype.itemsize, 1))

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        zeros = self._plans.making_room(self.cupy.zeros, shape, dtype)
        return recording.allocated(zeros, self.zeros)

    def upload(self, array: NDArray[Any]) -> Array:
        if not array.ndim:  # CuPy would compile a kernel to set it
            return self.upload(array[None])[0]
        if array.nbytes <= _MAX_BYTES_THROUGH_CUPY:
            return self._plans.making_room(self.cupy.asarray, array, None, "C")
        on_device = self._plans.making_room(self.cupy.empty, array.shape, array.dtype)
        if transfers := self._streams.current:
            transfers.send(array, on_device)
        else:
            on_device.set(array)
        return on_device

    def download(self, array: Array) -> NDArray[Any]:
        if not self.may_wait:
            raise RuntimeError(
                "this filter must look at the pixels, for their statistics or before a transform, "
                "so it cannot be captured in a CUDA graph; call it outside the capture"
            )
        recording.forbid()
        return np.asarray(array.get())

    def kept(self, origin: object, key: Hashable, make: Callable[[], Array]) -> Array:
        return self._plans.kept(origin, (self.stream_key(), key), make)

    def address(self, array: Array) -> int:
        return int(array.data.ptr)

    def workers(self, work: int) -> int:
        return 1

    def kernel(self, name: str, arguments: Any = None) -> tuple[Any, int]:
        """Return the RawKernel that serves these arguments, and the threads of its blocks."""
        is_general = arguments is None or not arguments.grid.is_specialised
        key = name if is_general else (name, specialisation.known_part(arguments))
        if key not in self._kernels:
            threads = self._threads
            if is_general:
                source = sources.cuda_source(name)
            else:
                blocks = self._blocks_with(arguments.grid.scratch_bytes)
                threads *= 2 if blocks <= 2 else 1  # or too few warps would hide the latencies
                source = specialisation.cuda_source(name, arguments, threads, blocks)
            self._kernels[key] = self._raw_kernel(source, name), threads
        return self._kernels[key]

    def _raw_kernel(self, source: str, name: str) -> Any:
        kernel = self.cupy.RawKernel(source, name, options=COMPILE_OPTIONS)
        kernel.max_dynamic_shared_size_bytes = self._properties["sharedMemPerBlockOptin"]
        return kernel

    def can_pass(self, links: Sequence[Any]) -> bool:
        return chains.parameter_bytes(links) <= chains.MAX_PARAMETER_BYTES

    def bind_chain(self, kernels: Sequence[str], chain: Any, links: Sequence[Any]) -> str:
        needed = chains.needed_words(links)
        name = chains.instance_name(kernels, chain, links, needed)
        if name not in self._chains:
            # The links' tiles have no work for more threads, however few blocks fit.
            threads, blocks = self._threads, self._blocks_with(chain.grid.scratch_bytes)
            source = chains.cuda_source(kernels, chain, links, needed, threads, blocks)
            self._chains[name] = self._raw_kernel(source, chains.NAME), threads, needed
        return name

    def run(self, kernel: str, arguments: Any, tiles: int, workers: int) -> None:
        shared_bytes = self._extent_bytes + arguments.grid.scratch_bytes
        if kernel in self._chains:
            function, threads, needed = self._chains[kernel]
            passed = np.frombuffer(arguments, np.uint64)[needed]
        else:
            function, threads = self.kernel(kernel, arguments)
            passed = np.frombuffer(arguments, np.uint8)
        by_value = passed.view(f"V{passed.nbytes}")  # CuPy passes an array of one element so
        function((tiles,), (threads,), (by_value,), shared_mem=shared_bytes)

    def plan_fft(self, shape: tuple[int, ...], rank: int, work_dtype: DType) -> FftPlan:
        recording.forbid()
        return CufftPlan(self, self._plans, shape, rank, work_dtype)

    @contextmanager
    def transfers(self, alone: bool = False) -> Iterator[Transfers]:
        """Give one piece of host data a stream of its own, and wait for that stream at the end.

        A piece that is `alone` has all of the memory, because no other is at work meanwhile.
        Any lack of memory, on the device or on the host, is raised as a `MemoryError`.
        """
        try:
            with self.active(), self._streams.take(alone) as transfers:
                if alone:
                    self._plans.clear()
                yield transfers
        except RuntimeError as error:  # CuPy has a MemoryError for its own pool alone
            if getattr(error, "status", None) == NO_MEMORY:
                raise MemoryError(str(error)) from error
            raise

    def keep_until_done(self, objects: object) -> None:
        """Hold a reference until the work that is now in the current stream has run."""
        event = self.cupy.cuda.Event(disable_timing=True)
        event.record()
        self._keep_alive.add(event, objects)
