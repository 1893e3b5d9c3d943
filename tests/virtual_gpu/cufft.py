"""A library that takes the place of cuFFT, and computes by NumPy. CuPy's plans are the real ones.

As in cuFFT, no transform scales, and one from complex to real values destroys its input.
"""

import ctypes
import itertools
import math
import traceback
from ctypes import POINTER, c_int, c_size_t, c_void_p
from dataclasses import dataclass

import numpy as np

from tests.virtual_gpu import c_library, machine, memory, runtime
from tests.virtual_gpu.errors import GpuFault
from tests.virtual_gpu.machine import Transform

SUCCESS, ALLOC_FAILED, EXEC_FAILED, NOT_SUPPORTED = 0, 2, 6, 16
_FORWARD = -1

# For each kind of transform: its number, and the types that it reads and writes.
_KINDS = {
    "C2C": (0x29, "FF"),
    "R2C": (0x2A, "fF"),
    "C2R": (0x2C, "Ff"),
    "Z2Z": (0x69, "DD"),
    "D2Z": (0x6A, "dD"),
    "Z2D": (0x6C, "Dd"),
}
_UNSUPPORTED = (
    "XtExec", "XtExecDescriptorC2C", "XtExecDescriptorZ2Z", "XtMakePlanMany", "XtMemcpy",
    "XtSetGPUs", "XtSetWorkArea",
)  # fmt: skip

# Each entry point hands its arguments, all integers and pointers, on to a callback.
_PRELUDE = """
#define PARAMETERS long a, long b, long c, long d, long e, long f, long g, long h, long i, \\
  long j, long k, long l
extern int Py_IsInitialized(void);
int (*callbacks[32])(PARAMETERS);
#define ENTRY(index, name) int name(PARAMETERS) { \\
  return Py_IsInitialized() ? callbacks[index](a, b, c, d, e, f, g, h, i, j, k, l) : 0; }
"""

_callbacks = {}
_handles, _plans = itertools.count(1), {}


@dataclass
class _Plan:
    device: int
    lengths: tuple[int, ...] = ()
    types: str = ""
    batch: int = 0
    work_area: int = 0
    stream: int = 0

    def shape(self, side):
        """The shape of what the plan reads (0) or writes (1)."""
        is_half = self.types[side].isupper() and self.types[1 - side].islower()
        last = self.lengths[-1] // 2 + 1 if is_half else self.lengths[-1]
        return (self.batch, *self.lengths[:-1], last)

    def bytes(self, side):
        return math.prod(self.shape(side)) * np.dtype(self.types[side]).itemsize

    @property
    def work_bytes(self):
        return max(self.bytes(0), self.bytes(1))


def load():
    """Load the library under cuFFT's name, where CuPy's extension module will find it."""
    entries = [f"ENTRY({index}, cufft{name})" for index, name in enumerate(_callbacks)]
    flags = "-Wl,-soname,libcufft.so.12", "-Wl,--default-symver"
    library = ctypes.CDLL(c_library.build(_PRELUDE + "\n".join(entries), *flags))
    slots = (c_void_p * len(entries)).in_dll(library, "callbacks")
    slots[:] = [ctypes.cast(callback, c_void_p).value for callback in _callbacks.values()]


def _entry(name, *parameters):
    """An exception cannot pass through C, so it becomes a report and a status."""

    def register(function):
        def call(*arguments):
            try:
                return function(*arguments) or SUCCESS
            except GpuFault:
                return EXEC_FAILED
            except Exception:
                machine.current.report(f"cufft{name} failed: {traceback.format_exc()}")
                return EXEC_FAILED

        _callbacks[name] = ctypes.CFUNCTYPE(c_int, *parameters)(call)
        return function

    return register


@_entry("GetVersion", POINTER(c_int))
def _get_version(version):
    version[0] = 12000


@_entry("Create", POINTER(c_int))
def _create(handle):
    handle[0] = next(_handles)
    _plans[handle[0]] = _Plan(runtime.open_device())


@_entry("Destroy", c_int)
def _destroy(handle):
    if runtime.may_release("a cuFFT plan"):
        del _plans[handle]


@_entry("SetAutoAllocation", c_int, c_int)
def _set_auto_allocation(handle, allocates):
    return NOT_SUPPORTED if allocates else SUCCESS


@_entry("SetWorkArea", c_int, c_size_t)
def _set_work_area(handle, address):
    _plans[handle].work_area = address


@_entry("SetStream", c_int, c_size_t)
def _set_stream(handle, stream):
    _plans[handle].stream = stream


@_entry("MakePlan1d", c_int, c_int, c_int, c_int, POINTER(c_size_t))
def _make_plan_1d(handle, length, kind, batch, work_bytes):
    return _make_plan_many(handle, 1, [length], None, 1, 0, None, 1, 0, kind, batch, work_bytes)


_LAYOUT = POINTER(c_int), c_int, c_int


@_entry(
    "MakePlanMany",
    c_int,
    c_int,
    POINTER(c_int),
    *_LAYOUT,
    *_LAYOUT,
    c_int,
    c_int,
    POINTER(c_size_t),
)
def _make_plan_many(handle, rank, lengths, *rest):
    *layouts, kind, batch, work_bytes = rest
    plan = _plans[handle]
    plan.lengths, plan.types, plan.batch = tuple(lengths[:rank]), dict(_KINDS.values())[kind], batch
    for side, (embedding, stride, distance) in enumerate((layouts[:3], layouts[3:])):
        shape = plan.shape(side)[1:]
        if embedding and (stride != 1 or tuple(embedding[1:rank]) != shape[1:]):
            return NOT_SUPPORTED
        if embedding and batch > 1 and distance != math.prod(shape):
            return NOT_SUPPORTED
    if not 1 <= rank <= 3:
        return NOT_SUPPORTED
    if plan.work_bytes > machine.current.max_plan_bytes:
        return ALLOC_FAILED
    machine.current.plans_made += 1
    work_bytes[0] = plan.work_bytes
    return SUCCESS


def _execute(types, handle, source, destination, direction=_FORWARD):
    plan = _plans[handle]
    stream = runtime.stream_for_work(plan.stream)
    if plan.device != stream.device:
        machine.current.fail(f"wrong device: a plan of GPU {plan.device} on GPU {stream.device}")
    if plan.types != types:
        machine.current.fail(f"a plan for {plan.types} is run on {types}")
    destroys_input = types[1].islower()
    areas = [
        (source, plan.bytes(0), destroys_input),
        (destination, plan.bytes(1), True),
        (plan.work_area, plan.work_bytes, True),
    ]
    for address, size, _ in areas:
        allocation = memory.allocation_of(address, size)
        if allocation is None or allocation.device != plan.device:
            machine.current.fail("cuFFT is given memory outside this device's allocations")
        if address % np.dtype(types[0].upper()).itemsize:
            machine.current.fail("cuFFT is given a misaligned address")

    def view(address, side):
        buffer = (ctypes.c_char * plan.bytes(side)).from_address(address)
        return np.frombuffer(buffer, types[side]).reshape(plan.shape(side))

    with stream.turn, np.errstate(all="ignore"):
        if machine.current.computes_transforms:
            _transform(view(source, 0), view(destination, 1), direction)
        stream.queue("cuFFT", [(start, start + size, writes) for start, size, writes in areas])
    record = Transform(plan.lengths, plan.batch, plan.bytes(0), plan.bytes(1))
    machine.current.transforms.append(record)


def _transform(given, result, direction):
    axes = tuple(range(1, given.ndim))
    if given.dtype.kind == "f":
        if not np.isfinite(given).all():
            machine.current.fail("a value that is not finite may spoil cuFFT's whole batch")
        result[...] = np.fft.rfftn(given, axes=axes)
    elif result.dtype.kind == "f":
        result[...] = np.fft.irfftn(given, result.shape[1:], axes, "forward")
        error = abs(np.fft.rfftn(result.astype(float), axes=axes, norm="forward") - given)
        if (error > 1e-4 * abs(given).max(axes, keepdims=True) + 1e-5).any():
            machine.current.fail("the spectrum is not Hermitian, so cuFFT's result is undefined")
        given[...] = np.nan
    elif direction == _FORWARD:
        result[...] = np.fft.fftn(given, axes=axes)
    else:
        result[...] = np.fft.ifftn(given, axes=axes, norm="forward")


def _register_the_rest():
    for name, (_, types) in _KINDS.items():
        parameters = (c_int, c_size_t, c_size_t, *[c_int] * types.isupper())
        _entry(f"Exec{name}", *parameters)(lambda *given, types=types: _execute(types, *given))
    for name in _UNSUPPORTED:
        _entry(name)(lambda: NOT_SUPPORTED)


_register_the_rest()
