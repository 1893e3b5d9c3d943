"""Notes what a call asks of a backend, so that `recorded_call.py` can ask the same again.

Launches and allocations are noted. Whatever else touches pixels must `forbid` the replay.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from ...core.image import Array
from .backend import CompiledBackend

# Notes keep their arrays alive. A call beyond these limits has little to gain from a replay.
_MAX_LAUNCHES = 256
_MAX_ALLOCATED_BYTES = 128 << 20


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


class Allocated(NamedTuple):
    array: Array
    is_zeroed: bool


class Notes:
    """The launches and allocations of one call. Both are empty once it cannot be replayed."""

    def __init__(self) -> None:
        self.launches: list[Launched] = []
        self.allocations: list[Allocated] = []
        self.constants: list[Array] = []
        self.is_forbidden = False

    def forbid(self) -> None:
        self.launches, self.allocations, self.is_forbidden = [], [], True

    def is_too_long(self) -> bool:
        allocated = sum(it.array.nbytes for it in self.allocations)
        return len(self.launches) >= _MAX_LAUNCHES or allocated > _MAX_ALLOCATED_BYTES


_notes: ContextVar[Notes | None] = ContextVar("gpufilt_notes", default=None)
_listener: ContextVar[Callable[[Launched], None] | None] = ContextVar(
    "gpufilt_listener", default=None
)


def note(launch: Launched) -> None:
    """Note a launch, with a copy of its arguments, which the caller may change for the next."""
    if listener := _listener.get():
        listener(launch)
    elif notes := _open_notes():
        arguments = type(launch.arguments).from_buffer_copy(launch.arguments)
        images = [type(image).from_buffer_copy(image) for image in launch.images]
        notes.launches.append(launch._replace(arguments=arguments, images=images))


def allocated(array: Array, is_zeroed: bool = False) -> Array:
    """Note a new array, and return it."""
    if notes := _open_notes():
        notes.allocations.append(Allocated(array, is_zeroed))
    return array


def constant(array: Array) -> Array:
    """Note an array that launches read as an image, and that never changes. Return it."""
    if notes := _open_notes():
        notes.constants.append(array)
    return array


def forbid() -> None:
    """Keep the current call from being replayed."""
    if notes := _notes.get():
        notes.forbid()


def _open_notes() -> Notes | None:
    """Return the notes that can take another entry. A first launch always can, at any size."""
    notes = _notes.get()
    if notes and notes.launches and notes.is_too_long():
        notes.forbid()
    return None if notes is None or notes.is_forbidden else notes


def awaits_a_launch() -> bool:
    """Return whether the current call is being recorded, and has launched nothing yet."""
    notes = _notes.get()
    return notes is not None and not notes.is_forbidden and not notes.launches


@contextmanager
def diverted(listener: Callable[[Launched], None]) -> Iterator[None]:
    """Tell `listener` of the launches made inside, and note none of them."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def recorded() -> Iterator[Notes]:
    """Yield the notes of what is done inside."""
    token = _notes.set(notes := Notes())
    try:
        yield notes
    finally:
        _notes.reset(token)
