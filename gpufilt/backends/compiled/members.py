"""Finds the members of one kind in a kernel's arguments, however deep they lie."""

import ctypes
from functools import cache
from typing import Any

from . import sources


def members_of(arguments: Any, kind: str) -> list[Any]:
    """Return views of the members that are structs of this name."""
    wanted = sources.struct(kind)
    return [wanted.from_buffer(arguments, at) for at in _offsets(arguments.__class__, wanted)]


def images_of(arguments: Any, kind: str) -> list[Any]:
    """Return views of each "Source" or each "Target" that is present."""
    return [image for image in members_of(arguments, kind) if image.pixels.data]


def pointer_offsets(arguments: Any) -> list[int]:
    return _offsets(arguments.__class__, ctypes.c_void_p)


def offset_in(arguments: Any, member: Any) -> int:
    return ctypes.addressof(member) - ctypes.addressof(arguments)


@cache
def _offsets(kind: Any, wanted: Any) -> list[int]:
    if kind is wanted:
        return [0]
    if issubclass(kind, ctypes.Array):
        starts = range(0, ctypes.sizeof(kind), ctypes.sizeof(kind._type_))
        return [start + at for start in starts for at in _offsets(kind._type_, wanted)]
    members = getattr(kind, "_fields_", ())
    return [getattr(kind, name).offset + at for name, it in members for at in _offsets(it, wanted)]
