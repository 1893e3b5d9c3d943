"""Copies between host and device. One that is asynchronous may run until the host waits for it."""

import ctypes
import weakref

from tests.virtual_gpu import machine, memory, pages, streams
from tests.virtual_gpu.machine import Copy


def copy(destination, source, size, stream):
    if not size:
        return
    written, read = _allocation(destination, size), _allocation(source, size)
    devices = {it.device for it in (written, read) if it is not None} - {memory.HOST}
    if devices and stream.device not in devices:
        machine.current.fail(
            f"wrong device: a copy of memory of GPU {min(devices)} "
            f"in a stream of GPU {stream.device}"
        )
    with stream.turn:
        if not _is_on_device(written):
            _download(destination, source, size, stream, written)
        elif not _is_on_device(read):
            _upload(destination, source, size, stream, read)
        else:
            machine.current.copies.append(Copy("on device", size, True))
            ctypes.memmove(destination, source, size)
            stream.queue("a copy", [_reads(source, size), _writes(destination, size)])


def fill(address, value, size, stream):
    if not size:
        return
    allocation = _allocation(address, size)
    if allocation is None or allocation.device != stream.device:
        machine.current.fail(f"wrong device: a memset of memory that GPU {stream.device} lacks")
    with stream.turn:
        pages.fill(value, address, size)
        stream.queue("a memset", [_writes(address, size)])


def _upload(destination, source, size, stream, pinned):
    """Pageable memory is read at once. Pinned memory must stay as it is until the host waits."""
    machine.current.copies.append(Copy("to device", size, pinned is not None))
    ctypes.memmove(destination, source, size)
    if pinned is None:
        stream.queue("an upload", [_writes(destination, size)])
        return
    sent = ctypes.string_at(source, size)

    def check_unchanged():
        if ctypes.string_at(source, size) != sent:
            machine.current.report("a pinned buffer was overwritten before its upload had run")

    accesses = [_reads(source, size), _writes(destination, size)]
    stream.queue("an upload", accesses, _if_alive(pinned, check_unchanged))


def _download(destination, source, size, stream, pinned):
    """A copy to pageable memory blocks. One to pinned memory arrives when the host waits."""
    machine.current.copies.append(Copy("to host", size, pinned is not None))
    if pinned is None:
        stream.queue("a download", [_reads(source, size)])
        machine.current.waits += 1
        streams.wait_for(stream.clock())
        ctypes.memmove(destination, source, size)
        return
    values = ctypes.string_at(source, size)
    accesses = [_reads(source, size), _writes(destination, size)]
    deliver = _if_alive(pinned, lambda: ctypes.memmove(destination, values, size))
    stream.queue("a download", accesses, deliver)


def _if_alive(pinned, action):
    reference, owner = weakref.ref(pinned), machine.current

    def act():
        if reference() is None:
            owner.report("a pinned buffer was freed before its copy had run")
        else:
            action()

    return act


def _allocation(address, size):
    """None stands for pageable memory."""
    allocation = memory.allocation_of(address, size)
    if allocation is None and memory.block_at(address) is not None:
        machine.current.fail(f"a copy of {size} bytes reaches outside its allocation")
    return allocation


def _is_on_device(allocation):
    return allocation is not None and allocation.device != memory.HOST


def _reads(address, size):
    return address, address + size, False


def _writes(address, size):
    return address, address + size, True
