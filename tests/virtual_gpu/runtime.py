"""The CUDA runtime, as CuPy's wrapper of it offers it. The names are that wrapper's."""

import os

from cupy_backends.cuda.api import runtime as real

from tests.virtual_gpu import copies, machine, memory, streams
from tests.virtual_gpu.cython_api import Api

API = Api(real, keep={"check_status", "_getCUDAMajorVersion"})

VERSION = 13000

INVALID_VALUE, NO_MEMORY, NOT_INITIALISED, OLD_DRIVER = 1, 2, 3, 35
BUSY, NO_DEVICE, INVALID_DEVICE, NOT_READY = 46, 100, 101, 600

# Work counts as running until the host waits for it, but a loop that polls has to end.
_POLLS_UNTIL_DONE = 100


def _initialised():
    """Return the machine. Only the process that was first to use CUDA can go on using it."""
    here = machine.current
    if here.driver_version < VERSION:
        raise real.CUDARuntimeError(OLD_DRIVER)
    if not here.devices:
        raise real.CUDARuntimeError(NO_DEVICE)
    here.process = here.process or os.getpid()
    if here.process != os.getpid():
        raise real.CUDARuntimeError(NOT_INITIALISED)
    return here


def _require_device(device):
    if not 0 <= device < _initialised().devices:
        raise real.CUDARuntimeError(INVALID_DEVICE)


def may_release(what):
    """Whether a resource is this process's to release. A forked child must leave them alone."""
    is_ours = machine.current.process in (None, os.getpid())
    if not is_ours:
        machine.current.report(f"a forked child releases {what} of its parent")
    return is_ours


def open_device():
    """Return the thread's current device, which has a context from now on."""
    setDevice(device := getDevice())
    return device


def stream_for_work(handle):
    """Return the stream with this handle, which must belong to the current device."""
    stream = streams.stream(handle, device := open_device())
    if stream.device != device:
        machine.current.fail(f"wrong device: a stream of GPU {stream.device} on GPU {device}")
    return stream


# Devices


@API
def getDeviceCount():
    return _initialised().devices


def _room_for_devices():
    """CuPy sizes its tables once by this number, and a later machine may have more GPUs."""
    _initialised()
    return machine.MAX_DEVICES


API.for_cython["getDeviceCount"] = _room_for_devices


@API
def getDevice():
    return getattr(_initialised().thread, "device", 0)


@API
def setDevice(device):
    """From CUDA 12 on, this opens a context."""
    _require_device(device)
    if device in machine.current.busy:
        raise real.CUDARuntimeError(BUSY)
    machine.current.contexts.add(device)
    machine.current.thread.device = device


@API
def _ensure_context():
    open_device()


@API
def driverGetVersion():
    return machine.current.driver_version


@API
def runtimeGetVersion():
    return VERSION


@API
def getDeviceProperties(device):
    _require_device(device)
    major, minor = divmod(machine.current.architecture, 10)
    return {
        "name": b"Virtual GPU",
        "major": major,
        "minor": minor,
        "totalGlobalMem": machine.current.memory,
        "multiProcessorCount": 108,
        "maxThreadsPerBlock": 1024,
        "sharedMemPerBlock": 48 << 10,
        "sharedMemPerBlockOptin": {75: 64, 80: 163, 90: 227}.get(10 * major + minor, 99) << 10,
        "warpSize": 32,
    }


_ATTRIBUTES = {  # CuPy exports no names for the first two
    75: "major",
    76: "minor",
    real.cudaDevAttrMultiProcessorCount: "multiProcessorCount",
    real.cudaDevAttrMaxThreadsPerBlock: "maxThreadsPerBlock",
    real.cudaDevAttrMaxSharedMemoryPerBlock: "sharedMemPerBlock",
    real.cudaDevAttrMaxSharedMemoryPerBlockOptin: "sharedMemPerBlockOptin",
    real.cudaDevAttrWarpSize: "warpSize",
}


@API
def deviceGetAttribute(attribute, device):
    if attribute not in _ATTRIBUTES:
        raise real.CUDARuntimeError(INVALID_VALUE)
    return getDeviceProperties(device)[_ATTRIBUTES[attribute]]


@API
def deviceCanAccessPeer(device, peer):
    return 0


@API
def deviceSynchronize():
    machine.current.waits += 1
    streams.wait_for_device(open_device())


# Memory


@API
def memGetInfo():
    return machine.current.memory - memory.reserved_bytes(open_device()), machine.current.memory


@API
def malloc(size):
    with machine.lock:
        if size > memGetInfo()[0]:
            machine.current.refusals += 1
            raise real.CUDARuntimeError(NO_MEMORY)
        return memory.allocate(size, getDevice())


@API
def mallocManaged(size, flags=0):
    return malloc(size)


@API
def free(address):
    if may_release("device memory"):
        streams.wait_for_device(memory.block_at(address).device)
        memory.free(address)


@API
def hostAlloc(size, flags):
    open_device()
    return memory.allocate(size, memory.HOST)


@API
def freeHost(address):
    if may_release("pinned memory"):
        memory.free(address)


@API
def pointerGetMemoryType(address):
    if (block := memory.block_at(address)) is None:
        return real.memoryTypeUnregistered
    return real.memoryTypeHost if block.device == memory.HOST else real.memoryTypeDevice


@API
def pointerGetAttributes(address):
    block = memory.block_at(address)
    device = real.cudaInvalidDeviceId if block is None else max(block.device, 0)
    return real.PointerAttributes(device, address, address, pointerGetMemoryType(address))


@API
def memcpyAsync(destination, source, size, kind, stream):
    copies.copy(destination, source, size, stream_for_work(stream))


@API
def memcpy(destination, source, size, kind):
    memcpyAsync(destination, source, size, kind, streams.LEGACY)
    if kind != real.memcpyDeviceToDevice:
        streamSynchronize(streams.LEGACY)


@API
def memcpyPeerAsync(destination, destination_device, source, source_device, size, stream):
    copies.copy(destination, source, size, stream_for_work(stream))


@API
def memcpyPeer(destination, destination_device, source, source_device, size):
    """It comes after all work on both devices, and before all that follows."""
    streams.wait_for_device(source_device), streams.wait_for_device(destination_device)
    copies.copy(destination, source, size, streams.stream(streams.LEGACY, destination_device))
    streams.wait_for_device(destination_device)


@API
def memsetAsync(address, value, size, stream):
    copies.fill(address, value, size, stream_for_work(stream))


@API
def memset(address, value, size):
    memsetAsync(address, value, size, streams.LEGACY)


# Streams and events


def _any_stream(handle):
    return streams.stream(handle, open_device())


def _polled(item, clock):
    item.polls += 1
    if item.polls >= _POLLS_UNTIL_DONE:
        item.polls = 0
        streams.wait_for(clock)
    return 0 if streams.is_done(clock) else NOT_READY


@API
def streamCreateWithPriority(flags, priority):
    return streams.new_stream(open_device(), not flags & real.streamNonBlocking)


@API
def streamDestroy(stream):
    if may_release("a stream"):
        streams.destroy(stream)


@API
def streamGetFlags(stream):
    return 0 if _any_stream(stream).is_blocking else real.streamNonBlocking


@API
def streamIsCapturing(stream):
    return 0


@API
def streamQuery(stream):
    return _polled(_any_stream(stream), _any_stream(stream).clock())


@API
def streamSynchronize(stream):
    machine.current.waits += 1
    streams.wait_for(_any_stream(stream).clock())


@API
def streamWaitEvent(stream, event, flags=0):
    _any_stream(stream).follow(streams.event(event).clock)


@API
def eventCreateWithFlags(flags):
    return streams.new_event(open_device())


@API
def eventDestroy(event):
    if may_release("an event"):
        streams.destroy(event)


@API
def eventRecord(event, stream):
    event, stream = streams.event(event), _any_stream(stream)
    if event.device != stream.device:
        machine.current.fail(
            f"wrong device: an event of GPU {event.device} in a stream of GPU {stream.device}"
        )
    event.record(stream)


@API
def eventQuery(event):
    return _polled(streams.event(event), streams.event(event).clock)


@API
def eventSynchronize(event):
    machine.current.waits += 1
    streams.wait_for(streams.event(event).clock)


@API
def eventElapsedTime(start, end):
    """This is the interpreter's time, and says nothing about a GPU."""
    start, end = streams.event(start), streams.event(end)
    if not streams.is_done(end.clock):
        raise real.CUDARuntimeError(NOT_READY)
    return 1000 * (end.time - start.time)
