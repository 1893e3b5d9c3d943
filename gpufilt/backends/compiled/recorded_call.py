"""Runs the launches of a recorded call again, on other arrays of the same layout."""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...core.image import Array, DType
from ...core.memory import byte_range
from .backend import CompiledBackend
from .members import pointer_offsets
from .recording import Allocate, Expected, Launched, Notes

_WORD = ctypes.sizeof(ctypes.c_void_p)


class _Pointer(NamedTuple):
    """A word of a launch's arguments that points `offset` bytes from the start of an array."""

    word: int
    array: int
    """The call's own arrays are numbered first, and then its temporaries."""
    offset: int


class _Temporary(NamedTuple):
    array: int
    shape: tuple[int, ...]
    dtype: DType
    allocate: Allocate


class _Launch(NamedTuple):
    kernel: str
    arguments: Any
    tiles: int
    work: int
    pointers: list[_Pointer]
    tables: list[Array]
    """The constant arrays that the other pointers lead to."""
    needs: list[_Temporary]
    """The temporaries that no earlier launch uses."""
    frees: list[int]
    """Those that no later one uses."""
    expected: Expected | None = None
    """What must be concluded after it. Its array is given by number."""

    @property
    def uses(self) -> list[int]:
        read = [self.expected.array] if self.expected else []
        return [pointer.array for pointer in self.pointers] + read


class RecordedCall(NamedTuple):
    backend: CompiledBackend
    launches: list[_Launch]
    constants: list[Array]

    @classmethod
    def of(cls, notes: Notes, arrays: Sequence[Array]) -> "RecordedCall | None":
        """Return the call whose inputs and results were these arrays, none of which overlap.

        Return None if the launches left one of them out, or had an image from somewhere else: the
        host must then have copied pixels, which a replay would not do.
        """
        if not notes.launches:
            return None
        backend = notes.launches[0].backend
        known = _KnownArrays(backend, [*arrays, *(it.array for it in notes.allocations)])
        constants = _KnownArrays(backend, notes.constants)
        addresses = (image.data for it in notes.launches for image in it.images)
        if not all(known.find(address) or constants.find(address) for address in addresses):
            return None
        launches = [_relocatable(launch, known) for launch in notes.launches]
        numbers = {id(it.array): n for n, it in enumerate(notes.allocations, start=len(arrays))}
        for index, expected in notes.expected.items():
            if index < 0 or (wanted := numbers.get(id(expected.array))) is None:
                return None
            launches[index] = launches[index]._replace(expected=expected._replace(array=wanted))
        first_use = {number: launch for launch in reversed(launches) for number in launch.uses}
        last_use = {number: launch for launch in launches for number in launch.uses}
        if not first_use.keys() >= set(range(len(arrays))):
            return None
        for number, (array, allocate) in enumerate(notes.allocations, start=len(arrays)):
            if number in first_use:
                temporary = _Temporary(number, array.shape, array.dtype, allocate)
                first_use[number].needs.append(temporary)
                last_use[number].frees.append(number)
        return cls(backend, launches, notes.constants)

    @property
    def held_bytes(self) -> int:
        """The size of the constant arrays that it keeps alive."""
        tables = [*self.constants, *(it for launch in self.launches for it in launch.tables)]
        return sum({id(table): table.nbytes for table in tables}.values())

    def run(self, arrays: Sequence[Array]) -> bool:
        """Return False if these pixels need other launches. The results are then undefined."""
        backend, temporaries = self.backend, {}
        starts = dict(enumerate(map(backend.address, arrays)))
        for kernel, recorded, tiles, work, pointers, _, needs, frees, expected in self.launches:
            for number, shape, dtype, allocate in needs:
                temporaries[number] = allocate(shape, dtype)
                starts[number] = backend.address(temporaries[number])
            arguments = type(recorded).from_buffer_copy(recorded)  # threads may replay at once
            words = memoryview(arguments).cast("B").cast("P")
            for word, number, offset in pointers:
                words[word] = starts[number] + offset
            backend.run(kernel, arguments, tiles, backend.workers(work))
            if expected:
                values = backend.download(temporaries[expected.array])
                if expected.conclude(values) != expected.conclusion:
                    return False
            for number in frees:
                del temporaries[number]
        return True


class _KnownArrays:
    """Tells which array an address lies in. All of them are alive, so none took another's place."""

    def __init__(self, backend: CompiledBackend, arrays: Sequence[Array]) -> None:
        self._starts = [backend.address(array) for array in arrays]
        self._ranges = list(map(byte_range, arrays, self._starts))

    def find(self, address: int) -> tuple[int, int] | None:
        """Return the number of the first array that holds the address, and the offset in it."""
        for number, addresses in enumerate(self._ranges):
            if address in addresses:
                return number, address - self._starts[number]
        return None


def _relocatable(launch: Launched, known: _KnownArrays) -> _Launch:
    backend, kernel, arguments, tiles, work, _, tables = launch
    words, pointers = memoryview(arguments).cast("B").cast("P"), []
    for word in (offset // _WORD for offset in pointer_offsets(arguments)):
        if words[word] and (place := known.find(words[word])):
            pointers.append(_Pointer(word, *place))
    constant = [table for table in tables if not known.find(backend.address(table))]
    return _Launch(kernel, arguments, tiles, work, pointers, constant, [], [])
