"""GPUs without hardware: the real CuPy and the real machine code, on a mock CUDA driver.

`runtime`, `driver` and `cufft` stand in for NVIDIA's libraries, and `sass` runs the kernels. Work
runs as soon as it is queued. `streams` reports where a real GPU could have run it in another order.
"""

import functools
import importlib
import os
import sys
from contextlib import contextmanager

from tests.virtual_gpu import machine as _machine
from tests.virtual_gpu.errors import GpuFault
from tests.virtual_gpu.machine import Machine

__all__ = ["GpuFault", "install", "plug_in", "virtual_gpus"]


@functools.cache
def install():
    """Import CuPy on the mock driver, for the rest of the process. It has no GPU at first."""
    if "cupy" in sys.modules:
        raise RuntimeError("the virtual GPU must be installed before CuPy is imported")
    from tests.virtual_gpu import cufft, cython_api, driver, runtime

    os.environ["CUPY_CACHE_IN_MEMORY"] = "1"  # nvrtc.py keeps what is compiled
    os.environ["CUPY_ACCELERATORS"] = ""  # CuPy's build of CUB would call the real driver
    cython_api.replace(runtime.API, driver.API)
    cufft.load()
    importlib.import_module("cupy")
    from tests.virtual_gpu import arguments, nvrtc

    arguments.install()
    nvrtc.install()


def plug_in(machine):
    """Make `machine` the one that CuPy sees, with empty memory pools. Return the previous one."""
    install()
    from tests.virtual_gpu import memory, nvrtc

    previous, _machine.current = _machine.current, machine
    memory.renew_pools()
    nvrtc.compile_for(machine.architecture)
    if devices := sys.modules.get("gpufilt.backends.cuda.devices"):
        devices.forget_devices()
    return previous


@contextmanager
def virtual_gpus(**properties):
    """Yield a new `Machine` that CuPy runs on. Raise `GpuFault` at the end if a check reported."""
    machine = Machine(**properties)
    previous = plug_in(machine)
    try:
        yield machine
    finally:
        plug_in(previous)
    if machine.reports:
        raise GpuFault("\n".join(dict.fromkeys(machine.reports)))
