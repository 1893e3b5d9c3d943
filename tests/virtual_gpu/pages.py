"""Fills large stretches of memory at no cost until they are touched, by mapping one file over them.

The memory must be a `memory.Block`'s, since that unmaps it in the end.
"""

import ctypes
import mmap
import os
from ctypes import c_int, c_long, c_size_t, c_void_p

_MAP_FIXED = 0x10
_PERIOD = 1 << 20

_mmap = ctypes.CDLL(None, use_errno=True).mmap
_mmap.argtypes, _mmap.restype = [c_void_p, c_size_t, c_int, c_int, c_int, c_long], c_void_p


def fill(value, address, size):
    """Like memset."""
    if size < 4 * _PERIOD:
        ctypes.memset(address, value, size)
    else:
        repeat(bytes([value]) * _PERIOD, address, size)


def repeat(pattern, address, size):
    """Write bytes over and over. It is quick if they make up whole pages, and many of them."""
    head = -address % mmap.PAGESIZE
    is_mappable = len(pattern) % mmap.PAGESIZE == 0
    periods = max(size - head, 0) // len(pattern) if is_mappable else 0
    if periods:
        ctypes.memmove(address, pattern, head)
        pattern = pattern[head:] + pattern[:head]
        _map(pattern, address + head, periods)
        done = head + periods * len(pattern)
        address, size = address + done, size - done
    for start in range(0, size, len(pattern)):
        ctypes.memmove(address + start, pattern, min(len(pattern), size - start))


def _map(pattern, address, periods):
    """Each page is copied when it is first written."""
    access, flags = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | _MAP_FIXED
    with os.fdopen(os.memfd_create("pattern"), "wb") as file:
        file.write(pattern)
        file.flush()
        for start in range(address, address + periods * len(pattern), len(pattern)):
            if _mmap(start, len(pattern), access, flags, file.fileno(), 0) != start:
                raise OSError(error := ctypes.get_errno(), os.strerror(error))
