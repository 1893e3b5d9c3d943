"""The CUDA driver, as CuPy's wrapper of it offers it: modules, kernels and launches."""

import ctypes
import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

from cupy_backends.cuda.api import driver as real

from tests.virtual_gpu import machine, memory, runtime, sass
from tests.virtual_gpu.cython_api import Api
from tests.virtual_gpu.errors import GpuFault
from tests.virtual_gpu.machine import LaunchRecord

API = Api(real, keep={"check_status", "get_build_version"})

_MAX_GRID, _MAX_BLOCK, _MAX_THREADS = (2**31 - 1, 65535, 65535), (1024, 1024, 64), 1024
_MAX_SHARED_BYTES = 48 << 10  # unless a kernel opts in to more
_MAX_PARAMETER_BYTES = 4096

_handles = itertools.count(1)
_modules, _functions = {}, {}
_parsed = cache(sass.Module)


@dataclass
class Function:
    """A kernel that is loaded on one device."""

    kernel: Any
    image: bytes
    device: int
    max_dynamic_shared_bytes: int


def function(handle):
    return _functions[handle]


@API
def ctxGetCurrent():
    """Return 0 in a thread that has not opened a device."""
    return getattr(machine.current.thread, "device", -1) + 1


@API
def moduleLoadData(image):
    _modules[handle := next(_handles)] = image, runtime.open_device()
    return handle


@API
def moduleUnload(module):
    if runtime.may_release("a module"):
        del _modules[module]


@API
def moduleGetFunction(module, name):
    image, device = _modules[module]
    kernel = _parsed(image).kernel(name)
    dynamic = _MAX_SHARED_BYTES - kernel.static_shared_bytes
    _functions[handle := next(_handles)] = Function(kernel, image, device, dynamic)
    return handle


@API
def funcGetAttribute(attribute, handle):
    loaded = function(handle)
    return {
        real.CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK: loaded.kernel.max_threads or _MAX_THREADS,
        real.CU_FUNC_ATTRIBUTE_SHARED_SIZE_BYTES: loaded.kernel.static_shared_bytes,
        real.CU_FUNC_ATTRIBUTE_LOCAL_SIZE_BYTES: loaded.kernel.local_bytes,
        real.CU_FUNC_ATTRIBUTE_NUM_REGS: loaded.kernel.registers,
        real.CU_FUNC_ATTRIBUTE_BINARY_VERSION: loaded.kernel.architecture,
        real.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES: loaded.max_dynamic_shared_bytes,
    }.get(attribute, 0)


@API
def funcSetAttribute(handle, attribute, value):
    if attribute == real.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES:
        loaded = function(handle)
        limit = runtime.getDeviceProperties(loaded.device)["sharedMemPerBlockOptin"]
        if loaded.kernel.static_shared_bytes + value > limit:
            machine.current.fail(f"{value} bytes of shared memory are past the device's limit")
        loaded.max_dynamic_shared_bytes = value


@API
def launchKernel(handle, *arguments):
    grid, block = arguments[:3], arguments[3:6]
    shared_bytes, stream_handle, pointers, _ = arguments[6:]
    here, loaded, stream = machine.current, function(handle), runtime.stream_for_work(stream_handle)
    kernel = loaded.kernel
    if loaded.device != stream.device:
        here.fail(f"wrong device: {kernel.name} of GPU {loaded.device} on GPU {stream.device}")
    _check_limits(loaded, grid, block, shared_bytes)

    addresses = ctypes.cast(pointers, ctypes.POINTER(ctypes.c_void_p))
    parameters = [ctypes.string_at(addresses[i], n) for i, n in enumerate(kernel.parameter_sizes)]
    launch = sass.Launch(kernel, grid, block, parameters, shared_bytes)
    with stream.turn:
        try:  # in either order by turns, since a GPU promises none
            execution = here.execute(
                launch, memory.ranges(stream.device), backwards=len(here.launches) % 2 == 1
            )
        except GpuFault as fault:
            here.report(str(fault))
            raise
        stream.queue(kernel.name, list(map(tuple, execution.accesses)))
    here.launches.append(LaunchRecord(kernel.name, stream.device, stream.handle, launch, execution))


def _check_limits(loaded, grid, block, shared_bytes):
    kernel = loaded.kernel
    sides = zip((*grid, *block), (*_MAX_GRID, *_MAX_BLOCK), strict=True)
    is_too_large = math.prod(block) > (kernel.max_threads or _MAX_THREADS)
    if is_too_large or not all(1 <= side <= limit for side, limit in sides):
        machine.current.fail(f"a grid of {grid} blocks of {block} threads is past the limits")
    if shared_bytes > loaded.max_dynamic_shared_bytes:
        machine.current.fail(f"{shared_bytes} bytes of shared memory are past the limit")
    if (size := sum(kernel.parameter_sizes)) > _MAX_PARAMETER_BYTES:
        machine.current.fail(f"{size} bytes of parameters are past the limit")
