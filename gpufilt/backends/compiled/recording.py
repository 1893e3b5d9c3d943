"""Notes what a call asks of a backend, so that `recorded_call.py` can ask the same again.

Launches and allocations are noted. Whatever else touches pixels must `forbid` the replay.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ...core.image import Array, DType
from .backend import CompiledBackend

# Notes keep their arrays alive. A call beyond these limits has little to gain from a replay.
_MAX_LAUNCHES = 256
_MAX_ALLOCATED_BYTES = 128 << 20

Allocate = Callable[[tuple[int, ...], DType], Array]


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
    allocate: Allocate


class Expected(NamedTuple):
    """What the host concluded from an array, and which the later launches rely on."""

    array: Array
    conclude: Callable[[NDArray[Any]], object]
    conclusion: object


class Notes:
    """The launches and allocations of one call. Both are empty once it cannot be replayed."""

    def __init__(self) -> None:
        self.launches: list[Launched] = []
        self.allocations: list[Allocated] = []
        self.constants: list[Array] = []
        self.expected: dict[int, Expected] = {}
        """By the number of the launch after which it was read."""
        self.is_forbidden = False

    def forbid(self) -> None:
        self.launches, self.allocations, self.is_forbidden = [], [], True
        self.expected = {}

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


def allocated(array: Array, allocate: Allocate) -> Array:
    """Note a new array and what makes another like it, and return the array."""
    if notes := _open_notes():
        notes.allocations.append(Allocated(array, allocate))
    return array


def constant(array: Array) -> Array:
    """Note an array that launches read as an image, and that never changes. Return it."""
    if notes := _open_notes():
        notes.constants.append(array)
    return array


def read_back(
    backend: CompiledBackend, array: Array, conclude: Callable[[NDArray[Any]], object]
) -> NDArray[Any]:
    """Download a whole temporary, without forbidding a replay.

    The later launches may depend on its values only through `conclude(values)`. A replay stops if
    that comes out otherwise. A conclusion of None forbids one.
    """
    with unnoted():
        values = backend.download(array)
    if _open_notes():
        expect(Expected(array, conclude, conclude(values)))
    return values


def expect(expected: Expected) -> None:
    """Note what a replay must find in a temporary after the last launch so far."""
    if notes := _open_notes():
        is_first = notes.expected.setdefault(len(notes.launches) - 1, expected) is expected
        if expected.conclusion is None or not is_first:
            notes.forbid()


@contextmanager
def unnoted() -> Iterator[None]:
    """Note nothing of what is done inside, such as making a table that replays will share."""
    token = _notes.set(None)
    try:
        yield
    finally:
        _notes.reset(token)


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
