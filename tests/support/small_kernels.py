"""Compiles a few lines of CUDA, and runs them on the interpreter."""

import numpy as np
import pytest

from tests.virtual_gpu import sass, virtual_gpus

cupy = pytest.importorskip("cupy")
nvrtc = pytest.importorskip("tests.virtual_gpu.nvrtc")

every_architecture = pytest.mark.parametrize("architecture", [75, 80, 89, 90])


def compiled(parameters, body, architecture=80, preamble=""):
    source = f"""{preamble}
    extern "C" __global__ void kernel({parameters}) {{
      const int t = threadIdx.x, b = blockIdx.x;
      {body}
    }}"""
    with virtual_gpus(architecture=architecture):
        return nvrtc.compiled(cupy.RawKernel(source, "kernel"))[0]


def run(kernel, *arguments, grid=(1,), block=(32,), shared_bytes=0, **keywords):
    """Run a kernel on host arrays, with no driver in between."""
    arrays = [argument for argument in arguments if isinstance(argument, np.ndarray)]
    parameters = [
        (np.uintp(argument.ctypes.data) if argument.ndim else argument).tobytes()
        for argument in arguments
    ]
    launch = sass.Launch(kernel, (*grid, 1, 1)[:3], (*block, 1, 1)[:3], parameters, shared_bytes)
    return sass.run(launch, sorted((a.ctypes.data, a.nbytes) for a in arrays), **keywords)
