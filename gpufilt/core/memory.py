"""Amounts of memory, and the addresses that an array takes."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import checks

_MIN_MEMORY = 1 << 20
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def parse_bytes(memory: int | str) -> int:
    """Return the bytes in an integer, or in a text such as "512MiB" or "2 GB". "2G" is "2GiB"."""
    if not isinstance(memory, str):
        count = checks.integer(memory, "memory")
    elif found := re.fullmatch(r"(\d+\.?\d*) *(?:([kmgt])(ib?|b|)|b?)", memory.strip().lower()):
        base = 1000 if found[3] == "b" else 1024
        count = int(float(found[1]) * base ** " kmgt".index(found[2] or " "))
    else:
        raise ValueError(f"memory={memory!r} is not an amount such as '512MiB' or '2GB'")
    if count < _MIN_MEMORY:
        raise ValueError(f"memory={memory!r} is less than 1 MiB; give a unit, as in '512MiB'")
    return count


def format_bytes(count: int) -> str:
    """Return a number of bytes as a text such as "1.5 GiB"."""
    for unit, power in (("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)):
        if count >= 1 << power:
            return f"{count / (1 << power):,.1f} {unit}".replace(".0 ", " ")
    return f"{count} bytes"


def machine_memory() -> int:
    """Return the machine's memory in bytes, or the container's limit if that is lower.

    Return 8 GiB if neither is known.
    """
    limits = []
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _LIMIT_FILES:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits, default=8 << 30)


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def byte_range(array: Any, start: int) -> range:
    """Return the addresses from an array's lowest byte to its highest. `start` is its first's."""
    if not array.size:
        return range(0)
    reaches = [(size - 1) * step for size, step in zip(array.shape, array.strides, strict=True)]
    low = start + sum(reach for reach in reaches if reach < 0)
    return range(low, low + sum(map(abs, reaches)) + array.dtype.itemsize)
