"""Copies between host and device, in a few streams that each have two small pinned buffers.

An array crosses in slabs. While one slab is on the bus, the host copies the next into or out of the
other buffer. So the pinned memory is bounded, whatever the size of the array.
"""

import itertools
import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.image import Array

STREAMS = 3
"""How many pieces a GPU works on at once: one is sent, one is computed, one comes back."""

MAX_PINNED_BYTES = STREAMS * 2 * (4 << 20)
"""The pinned memory of one GPU."""

_MIN_BUFFER_BYTES = 4096

Region = tuple[slice, ...]

_pinned_limit = ContextVar("gpufilt_pinned_bytes", default=MAX_PINNED_BYTES)


@contextmanager
def limit_pinned_memory(size: int) -> Iterator[None]:
    """Use at most `size` bytes of pinned memory for each GPU, for callers with a small budget."""
    token = _pinned_limit.set(min(size, MAX_PINNED_BYTES))
    try:
        yield
    finally:
        _pinned_limit.reset(token)


class _PinnedBuffer:
    def __init__(self, cupy: Any) -> None:
        self._cuda = cupy.cuda
        self._bytes: NDArray[Any] = np.empty(0, np.uint8)
        self._last_copy = cupy.cuda.Event(disable_timing=True)

    def view(self, like: Array, max_bytes: int) -> NDArray[Any]:
        """Wait until the buffer is free, and return it with the shape and type of `like`."""
        self.wait()
        if not like.nbytes <= self._bytes.size <= max_bytes:
            self._bytes = np.empty(0, np.uint8)
            # It grows by doubling, because to pin memory and to release it are both slow.
            size = min(max(1 << (like.nbytes - 1).bit_length(), _MIN_BUFFER_BYTES), max_bytes)
            pinned = self._cuda.PinnedMemory(size, self._cuda.runtime.hostAllocPortable)
            self._bytes = np.frombuffer(self._cuda.PinnedMemoryPointer(pinned, 0), np.uint8)
        return np.ndarray(like.shape, like.dtype, self._bytes)

    def mark_in_use(self, stream: Any) -> None:
        self._last_copy.record(stream)

    def wait(self) -> None:
        self._last_copy.synchronize()


class Transfers:
    """A stream with its pinned buffers. It serves one piece of host data at a time."""

    def __init__(self, cupy: Any) -> None:
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self._buffers = itertools.cycle([_PinnedBuffer(cupy), _PinnedBuffer(cupy)])

    def send(self, array: NDArray[Any], on_device: Array) -> None:
        """Queue a copy to a contiguous device array, whose rows may be padded.

        `array` may be changed once this returns.
        """
        max_bytes, unpadded = _buffer_bytes(), tuple(slice(0, size) for size in array.shape)
        for slab in _slabs(on_device.shape, max_bytes // array.itemsize):
            buffer, destination = next(self._buffers), on_device[(*slab, ...)]
            pinned = buffer.view(destination, max_bytes)
            pinned[_overlap(unpadded, slab)] = array[slab]
            destination.set(pinned, stream=self.stream)
            buffer.mark_in_use(self.stream)

    def receive(self, on_device: Array, part: Region, into: NDArray[Any]) -> None:
        """Copy `on_device[part]` to the host and wait for it. `on_device` is contiguous."""
        max_bytes = _buffer_bytes()

        def request(slab: Region) -> tuple[_PinnedBuffer, NDArray[Any], NDArray[Any]]:
            buffer, source = next(self._buffers), on_device[(*slab, ...)]
            pinned = buffer.view(source, max_bytes)
            source.get(stream=self.stream, out=pinned, blocking=False)
            buffer.mark_in_use(self.stream)
            return buffer, pinned[_overlap(part, slab)], into[_overlap(slab, part)]

        slabs = _slabs(on_device.shape, max_bytes // into.itemsize)
        requests = (request(slab) for slab in slabs if into[_overlap(slab, part)].size)
        # `pairwise` asks for the next slab before this one is copied out.
        for arrived, _ in itertools.pairwise(itertools.chain(requests, [None])):
            assert arrived
            buffer, pinned, destination = arrived
            buffer.wait()
            destination[...] = pinned


class TransferStreams:
    """The `Transfers` of one GPU. They are kept, since CuPy keeps free memory for each stream."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._idle: list[Transfers] = []
        self._taken = 0
        self._turn, self._returned = threading.Lock(), threading.Condition()
        self._thread = threading.local()

    @property
    def current(self) -> Transfers | None:
        """The `Transfers` that this thread has taken, if any."""
        return getattr(self._thread, "transfers", None)

    @contextmanager
    def take(self, alone: bool) -> Iterator[Transfers]:
        """Wait for a free stream, or for all of them if `alone`, and make it the current one."""
        if self.current:  # a callback has called gpufilt again, and must not wait for itself
            yield self.current
            return
        with self._admitted(alone):
            try:
                transfers = self._idle.pop()
            except IndexError:
                transfers = Transfers(self._cupy)
            self._thread.transfers = transfers
            try:
                with transfers.stream:
                    yield transfers
            finally:
                self._thread.transfers = None
                transfers.stream.synchronize()
                self._idle.append(transfers)

    @contextmanager
    def _admitted(self, alone: bool) -> Iterator[None]:
        with ExitStack() as turn:
            turn.enter_context(self._turn)
            with self._returned:
                self._returned.wait_for(lambda: self._taken < (1 if alone else STREAMS))
                self._taken += 1
            if not alone:
                turn.close()
            try:
                yield
            finally:
                with self._returned:
                    self._taken -= 1
                    self._returned.notify_all()


def _buffer_bytes() -> int:
    return max(_pinned_limit.get() // (2 * STREAMS), _MIN_BUFFER_BYTES)


def _slabs(shape: tuple[int, ...], max_size: int) -> Iterator[Region]:
    """Cut a C-contiguous array into contiguous regions of at most `max_size` elements."""
    cuts = []
    for axis, length in enumerate(shape):
        step = max(max_size // max(math.prod(shape[axis + 1 :]), 1), 1)
        cuts.append([slice(at, min(at + step, length)) for at in range(0, length, step)])
    return itertools.product(*cuts)


def _overlap(region: Region, within: Region) -> tuple[Any, ...]:
    """Index the part of `region` that lies in `within`, from the corner of `within`."""
    ends = (
        (max(ours.start - theirs.start, 0), max(min(ours.stop, theirs.stop) - theirs.start, 0))
        for ours, theirs in zip(region, within, strict=True)
    )
    return *itertools.starmap(slice, ends), ...
