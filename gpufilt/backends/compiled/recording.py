"""Records a launch, so that it can run again on other arrays of the same layout."""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from ...core.image import Array
from .backend import CompiledBackend


class Launched(NamedTuple):
    backend: CompiledBackend
    kernel: str
    arguments: Any
    tiles: int
    work: int
    images: list[Any]
    """The members of the arguments that describe images."""
    tables: list[Array]
    """The other arrays that they point to."""


_launches: ContextVar[list[Launched | None] | None] = ContextVar("gpufilt_launches", default=None)
_listener: ContextVar[Callable[[Launched], None] | None] = ContextVar(
    "gpufilt_listener", default=None
)


def note(launch: Launched) -> None:
    """Record a launch. A second one leaves just None, since each holds on to its arrays."""
    if listener := _listener.get():
        listener(launch)
    elif (launches := _launches.get()) is not None:
        launches[:] = [None] if launches else [launch]


@contextmanager
def diverted(listener: Callable[[Launched], None]) -> Iterator[None]:
    """Tell `listener` of the launches made inside, and record none of them."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def awaits_a_launch() -> bool:
    """Return whether the current call is being recorded, and has launched nothing yet."""
    return _launches.get() == []


def forbid() -> None:
    """Keep the current call from being replayed."""
    if (launches := _launches.get()) is not None:
        launches[:] = [None]


@contextmanager
def recorded() -> Iterator[list[Launched | None]]:
    """Yield a list that receives the launches made inside."""
    launches: list[Launched | None] = []
    token = _launches.set(launches)
    try:
        yield launches
    finally:
        _launches.reset(token)


class Recording(NamedTuple):
    launch: Launched
    pointers: list[tuple[int, int]]
    """Which word of the arguments holds the address of which array."""

    @classmethod
    def of(cls, launches: Sequence[Launched | None], arrays: Sequence[Array]) -> "Recording | None":
        """Return the recording of a single launch whose images were these arrays, or else None."""
        if not launches or (launch := launches[0]) is None:
            return None
        addresses = [launch.backend.address(array) for array in arrays]
        if sorted({image.data for image in launch.images}) != sorted(addresses):
            return None
        start, word = ctypes.addressof(launch.arguments), ctypes.sizeof(ctypes.c_void_p)
        pointers = [
            ((ctypes.addressof(image) - start) // word, addresses.index(image.data))
            for image in launch.images
        ]
        return cls(launch, pointers)

    @property
    def backend(self) -> CompiledBackend:
        return self.launch.backend

    def run(self, arrays: Sequence[Array]) -> None:
        backend, kernel, original, tiles, work, _, _ = self.launch
        arguments = type(original).from_buffer_copy(original)  # threads may replay at once
        words = memoryview(arguments).cast("B").cast("P")
        for word, index in self.pointers:
            words[word] = backend.address(arrays[index])
        backend.run(kernel, arguments, tiles, backend.workers(work))
