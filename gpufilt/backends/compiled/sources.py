"""Reads kernels/: the text that NVRTC compiles, and the declarations that Python must match."""

import ctypes
import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_KERNEL = re.compile(r"^KERNEL\((\w+), (\w+), (\w+)\)$", re.MULTILINE)
_MEMBERS = re.compile(r"(.+?) (\w+(?:\[\d+\])?(?:, \w+(?:\[\d+\])?)*)")

_SCALARS: dict[str, Any] = {
    "bool": ctypes.c_bool,
    "int": ctypes.c_int32,
    "long long": ctypes.c_int64,
    "unsigned long long": ctypes.c_uint64,
    "Index": ctypes.c_int32,
    "Offset": ctypes.c_int64,
    "float": ctypes.c_float,
    "double": ctypes.c_double,
}


class Kernel(NamedTuple):
    file: Path
    arguments: str
    """The name of the struct that it takes."""
    line: str
    """The KERNEL(...) that declares it."""


class Member(NamedTuple):
    kind: str
    """Its type in C++, or that of its elements."""
    name: str
    length: int
    """The length of an array, and otherwise 0."""


@cache
def folder() -> Path:
    package = Path(__file__).parents[2]
    installed = package / "kernels"
    return installed if installed.exists() else package.parent / "kernels"


@cache
def kernels() -> dict[str, Kernel]:
    """Return every kernel instance, by the name of its entry point."""
    return {
        f"{found[1]}_{found[3]}": Kernel(file, found[2], found[0])
        for file in sorted(folder().rglob("*.cu"))
        for found in _KERNEL.finditer(_text(file))
    }


def cuda_source(name: str) -> str:
    """Return the source of a general instance."""
    kernel = kernels()[name]
    return joined_text(kernel.file) + kernel.line + "\n"


def joined_text(*files: Path) -> str:
    """Return files with their headers joined in, which CuPy's cache would miss, and no KERNEL."""
    seen: set[Path] = set()

    def joined(file: Path) -> str:
        if file in seen or file.suffix == ".h":  # .h files are for the CPU alone
            return ""
        seen.add(file)
        text = _text(file).replace("#pragma once", "")
        return _INCLUDE.sub(lambda found: joined((file.parent / found[1]).resolve()), text)

    return _KERNEL.sub("", "".join(map(joined, files)))


@cache
def chains(name: str) -> bool:
    """Return whether an instance can be a link of a chain."""
    kernel = kernels()[name]
    return f"CHAINS<{kernel.arguments}> = true;" in _text(kernel.file)


@cache
def constant(file: str, name: str) -> int:
    """Return the value of a `constexpr int` in a file under kernels/."""
    found = re.search(rf"^constexpr int {name} = (\d+);", _text(folder() / file), re.MULTILINE)
    assert found, f"{file} does not define {name}"
    return int(found[1])


@cache
def enum(name: str) -> dict[str, int]:
    """Return the values of an enum class, by their names in lower case."""
    members = re.findall(r"\w+", _declarations()[name][1])
    return {member.lower(): value for value, member in enumerate(members)}


@cache
def struct(name: str) -> Any:
    """Return a ctypes structure with the layout of the C++ struct of this name."""
    fields = [
        (it.name, _ctype(it.kind) * it.length if it.length else _ctype(it.kind))
        for it in members(name)
    ]
    # Without __slots__, setting a misspelt member would pass in silence.
    return type(name, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})


@cache
def members(name: str) -> list[Member]:
    """Return the members of a struct, in their order."""
    listed = []
    for declaration in _declarations()[name][1].split(";")[:-1]:
        found = _MEMBERS.fullmatch(" ".join(declaration.split()))
        assert found, f"{name} is not a plain struct: {declaration!r}"
        for member in found[2].split(", "):
            member, _, length = member.rstrip("]").partition("[")
            listed.append(Member(found[1], member, int(length or 0)))
    return listed


def keyword(kind: str) -> str | None:
    """Return "struct" or "enum class" for a type that kernels/ declares, and else None."""
    return _declarations().get(kind, (None,))[0]


def _ctype(name: str) -> Any:
    if name.endswith("*"):
        return ctypes.c_void_p
    if name in _SCALARS:
        return _SCALARS[name]
    return struct(name) if keyword(name) == "struct" else ctypes.c_int32


@cache
def _declarations() -> dict[str, tuple[str, str]]:
    """Return the keyword and the body of each struct and enum that has no braces inside."""
    text = "\n".join(map(_text, sorted([*folder().rglob("*.cu"), *folder().rglob("*.cuh")])))
    found = re.findall(
        r"^(struct|enum class) (\w+) \{([^{}]*)\};", re.sub(r"//.*", "", text), re.MULTILINE
    )
    declarations = {name: (word, body) for word, name, body in found}
    assert len(declarations) == len(found), "two declarations in kernels/ have the same name"
    return declarations


@cache
def _text(file: Path) -> str:
    return file.read_text(encoding="utf-8")
