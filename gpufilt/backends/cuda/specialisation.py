"""Writes the source of a kernel instance that is specialised for a launch's arguments.

The arguments become one constant struct, so that the compiler drops the branches that are not taken
and unrolls the loops over taps. kernels/runtime/arguments.cuh says which members are known. The
others are declared anew as `Passed`, which kernels/runtime/gpu/passed.cuh reads at each launch.
"""

import ctypes
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..compiled import sources
from ..compiled.sources import Member

_WORD = 8  # bytes


def known_part(arguments: Any) -> bytes:
    """Return all that a specialised instance knows. Arguments that agree in it share one."""
    known_bits, pointers = _known_bits_and_pointers(type(arguments).__name__)
    words = np.frombuffer(arguments, np.uint64)
    return b"".join(((words & known_bits).data, (words[pointers] != 0).data))


def cuda_source(name: str, arguments: Any, threads: int, most_blocks: int) -> str:
    """Return the source for blocks of `threads`, of which shared memory holds `most_blocks`."""
    kernel = sources.kernels()[name]
    entry_point = kernel.line.removesuffix(")")
    return (
        f"{declarations(name, [kernel.file], [kernel.arguments], threads)}\n"
        f"{constant('KNOWN', arguments)}\n"
        f"SPECIALISED_{entry_point}, {ctypes.sizeof(arguments)}, {most_blocks})\n"
    )


def declarations(name: str, files: Sequence[Path], structs: Sequence[str], threads: int) -> str:
    """Return these files for the entry point `name`, with these structs declared anew."""
    text = sources.joined_text(*files)
    for struct in set().union(*map(_structs_in, structs)):
        members = " ".join(map(_declaration, sources.members(struct)))
        text = re.sub(
            rf"(?m)^struct {struct} \{{[^{{}}]*\}};", f"struct {struct} {{{members}}};", text
        )
    return f'#define PARAMETERS "{name}_param_0"\n#define BLOCK_THREADS {threads}\n{text}'


def constant(name: str, values: Any, place: Callable[[int], int] = int) -> str:
    """Define a constant struct. `place` turns an offset in it into one among the parameters."""
    return f"__constant__ const {type(values).__name__} {name} = {_initialiser(values, 0, place)};"


def _is_struct(member: Member) -> bool:
    return sources.keyword(member.kind) == "struct"


def _is_known(member: Member) -> bool:
    return member.kind in ("int", "bool") or sources.keyword(member.kind) == "enum class"


def _structs_in(struct: str) -> set[str]:
    inner = filter(_is_struct, sources.members(struct))
    return {struct}.union(*(_structs_in(member.kind) for member in inner))


def _declaration(member: Member) -> str:
    length = f"[{member.length}]" if member.length else ""
    if _is_known(member) or _is_struct(member):
        return f"{member.kind} {member.name}{length};"
    return f"Passed<{member.kind}{length}> {member.name};"


def _parts(struct: str, start: int, member: Member) -> Iterator[tuple[int, int]]:
    """Yield the offset and the size of a member, or of each of its elements."""
    field, count = getattr(sources.struct(struct), member.name), member.length or 1
    size = field.size // count
    return ((start + field.offset + index * size, size) for index in range(count))


def _initialiser(values: Any, start: int, place: Callable[[int], int]) -> str:
    """Return the C++ for a struct that lies `start` bytes into the arguments."""
    struct = type(values).__name__

    def written(member: Member) -> str:
        value = getattr(values, member.name)
        starts = [at for at, _ in _parts(struct, start, member)]
        elements = value if member.length else [value]
        if _is_struct(member):
            text = ", ".join(map(partial(_initialiser, place=place), elements, starts))
        elif _is_known(member):
            text = ", ".join(f"{member.kind}({int(element)})" for element in elements)
        else:
            return f"{{{0 if value is None else place(starts[0])}}}"  # None is a null pointer
        return f"{{{text}}}" if member.length else text

    return f"{{{', '.join(map(written, sources.members(struct)))}}}"


@cache
def _known_bits_and_pointers(name: str) -> tuple[NDArray[np.uint64], NDArray[np.intp]]:
    """Return a mask of the known bits in each word of a struct, and the words that are pointers."""
    mask = np.zeros(ctypes.sizeof(sources.struct(name)), np.uint8)
    pointers = []

    def mark(struct: str, start: int) -> None:
        for member in sources.members(struct):
            for place, size in _parts(struct, start, member):
                if _is_struct(member):
                    mark(member.kind, place)
                elif _is_known(member):
                    mask[place : place + size] = 0xFF
                elif member.kind.endswith("*"):
                    pointers.append(place // _WORD)

    mark(name, 0)
    return mask.view(np.uint64), np.array(pointers, np.intp)
