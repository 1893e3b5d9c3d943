"""Device memory and pinned memory, which both lie in this process.

CuPy's pools hand out parts of large blocks. A kernel may touch only what a live array asked for, so
the pools' allocators are wrapped to note that.
"""

import ctypes
import mmap
import sys
import threading
import weakref

from tests.virtual_gpu import machine, pages
from tests.virtual_gpu.machine import lock

HOST = -1
"""Stands for the device of pinned memory."""

_POISON = 0xFF  # NaN, in floats of either size
_MAX_POISONED = 256 << 20  # larger allocations must cost nothing until they are touched
_GUARD = 256  # bytes behind an allocation that belong to no other

_blocks = {}
_allocations = weakref.WeakSet()
_in_pool = threading.local()


class Allocation:
    """Memory that may be used for as long as this object lives."""

    def __init__(self, address, size, device):
        self.address, self.size, self.device = address, size, device
        self.machine = machine.current
        if self.machine.new_memory:
            pages.repeat(self.machine.new_memory, address, size)
        elif size <= _MAX_POISONED:
            ctypes.memset(address, _POISON, size)
        with lock:
            _allocations.add(self)
            if device != HOST:
                ours = (a for a in _live() if (a.machine, a.device) == (self.machine, device))
                self.machine.peak_bytes = max(self.machine.peak_bytes, sum(a.size for a in ours))


class Block:
    """What one call of cudaMalloc or cudaHostAlloc returned."""

    def __init__(self, size, device):
        self.size, self.device, self.machine = size, device, machine.current
        self._pages = mmap.mmap(-1, size + _GUARD, mmap.MAP_PRIVATE)
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(self._pages))
        if not getattr(_in_pool, "is_active", False):
            self._whole = Allocation(self.address, size, device)
            # Another thread's search may keep it alive, and until then its address must stay taken.
            self._whole.pages = self._pages


def allocate(size, device):
    block = Block(size, device)
    _blocks[block.address] = block
    return block.address


def free(address):
    del _blocks[address]


def reserved_bytes(device, owner=None):
    """How much of a device, or of the `HOST`'s pinned memory, is taken."""
    place = owner or machine.current, device
    return sum(b.size for b in _blocks.copy().values() if (b.machine, b.device) == place)


def block_at(address):
    """Return the block that holds an address, or None for pageable memory."""
    return next((b for b in _blocks.copy().values() if 0 <= address - b.address < b.size), None)


def allocation_of(address, size):
    """Return the live allocation that holds all of these bytes, if there is one."""
    return next((a for a in _live() if 0 <= address - a.address <= a.size - size), None)


def ranges(device):
    """Return the (address, size) of all that a kernel on `device` may touch, in order."""
    return sorted((a.address, a.size) for a in _live() if a.device == device)


def _live():
    with lock:
        return list(_allocations)


def renew_pools():
    """Give CuPy new default pools, so that no machine starts with the blocks of another."""
    cupy = sys.modules["cupy"]
    on_device = cupy._default_memory_pool = cupy.cuda.MemoryPool()
    pinned = cupy._default_pinned_memory_pool = cupy.cuda.PinnedMemoryPool()
    cupy.cuda.set_allocator(_noting(on_device, _GUARD))
    cupy.cuda.set_pinned_memory_allocator(_noting(pinned, 0))


def _noting(pool, guard):
    def malloc(size):
        if not size:
            return pool.malloc(0)
        _in_pool.is_active = True
        try:
            pointer = pool.malloc(size + guard)
        finally:
            _in_pool.is_active = False
        device = getattr(pointer, "device_id", HOST)
        pointer.mem.allocation = Allocation(pointer.ptr, size, device)
        return pointer

    return malloc
