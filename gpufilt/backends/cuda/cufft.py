"""Transforms on a GPU, by cuFFT through CuPy's plans.

CuPy's own cache keeps plans for each thread and shares them among its streams. That loses them with
the thread, and lets two streams meet in one work area. Here each plan belongs to one stream.
"""

import math
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ...core.image import Array, DType
from ..base import BackendUnavailable
from ..fft import FftPlan

T = TypeVar("T")

_MAX_IDLE = 96
# cuFFT also answers with an internal error when it finds no memory for a plan's tables.
_OUT_OF_MEMORY = ("CUFFT_ALLOC_FAILED", "CUFFT_INTERNAL_ERROR")


class PlanKey(NamedTuple):
    stream: Hashable
    shape: tuple[int, ...]
    """The shape of the real values."""
    rank: int
    work_dtype: DType
    is_forward: bool


class _Idle(NamedTuple):
    item: Any
    bytes: int
    origin: Callable[[], object] | None = None
    """A weak reference to what an array was made from."""

    @property
    def is_orphaned(self) -> bool:
        return self.origin is not None and self.origin() is None


class PlanCache:
    """The plans of one GPU that are not in use, and the gains that go with them.

    The least recently used ones are dropped first. Each belongs to one stream, from whose part of
    CuPy's pool its memory comes. So it can be dropped without a wait: whatever gets the memory next
    is queued behind the transform.
    """

    def __init__(self, cupy: Any, max_bytes: int) -> None:
        self._cupy, self._max_bytes = cupy, max_bytes
        self._idle: dict[Hashable, _Idle] = {}
        self._lock = threading.Lock()

    def take(self, key: PlanKey) -> Any:
        """Return a plan that no other thread has. The key's stream must be the current one."""
        idle = self._pop(key)
        return idle.item if idle else self.making_room(_new_plan, key)

    def give_back(self, key: PlanKey, plan: Any) -> None:
        self._put(key, _Idle(plan, plan.work_area.mem.size))

    def kept(self, origin: object, key: Hashable, make: Callable[[], Array]) -> Array:
        """Return the array that was last made for this origin and key, or else make it."""
        key = id(origin), key
        if (idle := self._pop(key)) is None:
            array = make()
            idle = _Idle(array, array.data.mem.size, weakref.ref(origin))
        self._put(key, idle)
        return idle.item

    def _pop(self, key: Hashable) -> _Idle | None:
        with self._lock:
            self._idle = {key: idle for key, idle in self._idle.items() if not idle.is_orphaned}
            return self._idle.pop(key, None)

    def _put(self, key: Hashable, idle: _Idle) -> None:
        if idle.bytes > self._max_bytes:
            return
        with self._lock:
            self._idle[key] = idle
            while (
                len(self._idle) > _MAX_IDLE
                or sum(idle.bytes for idle in self._idle.values()) > self._max_bytes
            ):
                del self._idle[next(iter(self._idle))]

    def clear(self) -> None:
        with self._lock:
            self._idle.clear()

    def making_room(self, allocate: Callable[..., T], *arguments: Any) -> T:
        """Call `allocate`. If memory is short, drop all that is idle and call it once more."""
        try:
            return allocate(*arguments)
        except MemoryError:
            if not self._idle:
                raise
        self.clear()
        return allocate(*arguments)


class _Device(Protocol):
    def stream_key(self) -> Hashable: ...

    def empty(self, shape: tuple[int, ...], dtype: DType) -> Array: ...


class CufftPlan(FftPlan):
    """Transforms in the current stream. Each direction lets go of its input at once.

    All of the batch must be filled, since cuFFT may mix its elements.
    """

    def __init__(
        self,
        device: _Device,
        cache: PlanCache,
        shape: tuple[int, ...],
        rank: int,
        work_dtype: DType,
    ) -> None:
        self._device, self._cache, self._rank = device, cache, rank
        self._key = PlanKey(device.stream_key(), tuple(shape), rank, work_dtype, is_forward=True)
        self._plans: dict[PlanKey, Any] = {}
        self._values = self.spectrum = None

    @property
    def values(self) -> Array:
        if self._values is None:
            self._values = self._device.empty(self._key.shape, self._key.work_dtype)
        return self._values

    def forward(self) -> None:
        self.spectrum = None
        complex_type = np.result_type(self._key.work_dtype, np.complex64)
        spectrum = self._device.empty(_halved(self._key.shape), complex_type)
        self._plan(self._key).fft(self.values, spectrum, _cufft().CUFFT_FORWARD)
        self._values, self.spectrum = None, spectrum

    def backward(self) -> None:
        values = self._device.empty(self._key.shape, self._key.work_dtype)
        plan = self._plan(self._key._replace(is_forward=False))
        plan.fft(self.spectrum, values, _cufft().CUFFT_INVERSE)
        self._values, self.spectrum = values, None

    def first_spectrum(self) -> Array:
        spectrum, self.spectrum = self.spectrum, None
        return spectrum[(slice(1),) * (spectrum.ndim - self._rank)]

    def close(self) -> None:
        while self._plans:
            self._cache.give_back(*self._plans.popitem())

    def _plan(self, key: PlanKey) -> Any:
        if key not in self._plans:
            self._plans[key] = self._cache.take(key)
        return self._plans[key]


def _new_plan(key: PlanKey) -> Any:
    cufft = _cufft()
    lengths, batch = key.shape[-key.rank :], math.prod(key.shape[: -key.rank])
    given, result = (lengths, _halved(lengths))[:: 1 if key.is_forward else -1]
    forward, backward = {"f": ("R2C", "C2R"), "d": ("D2Z", "Z2D")}[key.work_dtype.char]
    kind = getattr(cufft, f"CUFFT_{forward if key.is_forward else backward}")
    layout = given, 1, math.prod(given), result, 1, math.prod(result)  # both are contiguous
    try:
        return cufft.PlanNd(lengths, *layout, kind, batch, "C", len(key.shape) - 1, result[-1])
    except cufft.CuFFTError as error:
        if str(error) in _OUT_OF_MEMORY:
            message = f"cuFFT has no memory for a transform of shape {key.shape} ({error})"
            raise MemoryError(message) from error
        raise


def _cufft() -> Any:
    try:
        from cupy.cuda import cufft  # in this form, CuPy looks for the library first
    except ImportError as error:
        raise BackendUnavailable(
            "cuFFT does not load; install gpufilt with its cuda12 or cuda13 extra, "
            "or use backend='cpu'"
        ) from error
    return cufft


def _halved(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of the spectrum of real values."""
    return *shape[:-1], shape[-1] // 2 + 1
