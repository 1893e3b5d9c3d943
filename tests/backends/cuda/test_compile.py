"""Every kernel instance compiles for real GPUs, and Python lays out its arguments as C++ does."""

import ctypes
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from gpufilt.backends.compiled import sources
from gpufilt.backends.cuda.backend import CudaBackend
from tests.backends.builds import CXX

cupy = pytest.importorskip("cupy")
nvrtc = pytest.importorskip("tests.virtual_gpu.nvrtc")

FURTHER_ARCHITECTURES = [pytest.param(number, marks=pytest.mark.slow) for number in (75, 90, 120)]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name.endswith("_double") else ())
        for name in sources.kernels()
    ],
)
@pytest.mark.parametrize("architecture", [80, *FURTHER_ARCHITECTURES])
def test_compiles_without_warnings_or_spills(name, architecture, virtual_gpus):
    with virtual_gpus(architecture=architecture):
        kernel, warnings = nvrtc.compiled(CudaBackend(cupy, 0, set()).kernel(name)[0])
    assert (kernel.architecture, warnings, kernel.local_bytes) == (architecture, [], 0)


def test_warnings_and_spills_are_noticed(machine):
    source = """extern "C" __global__ void k(float* a, int n) {
      int unused; float local[64];
      for (int i = 0; i < 64; ++i) local[i] = a[i];
      for (int i = 0; i < n; ++i) local[i * n % 64] += a[i];
      a[0] = local[n];
    }"""
    kernel, warnings = nvrtc.compiled(cupy.RawKernel(source, "k"))
    assert warnings
    assert kernel.local_bytes >= 256


@pytest.mark.usefixtures("cupy")
def test_mathematical_functions_keep_their_precision():
    """With --use_fast_math, a quotient would not be rounded correctly."""
    counts = np.arange(4096, dtype=np.float32).reshape(64, 64)
    shares = gf.stretch(counts, percentiles=(0, 100), out_range=(0, 1), backend="cuda")
    assert_array_equal(shares, counts / np.float32(4095))
    image = np.geomspace(1e-30, 1, 4096, dtype=np.float32).reshape(64, 64)
    actual = gf.gamma(image, 0.875, white=1, backend="cuda")
    assert_allclose(actual, image.astype(float) ** 0.875, rtol=5e-7)


def layout_assertions(structure):
    name = structure.__name__
    yield f"static_assert(sizeof({name}) == {ctypes.sizeof(structure)});"
    for member, kind in structure._fields_:
        field = getattr(structure, member)
        yield f"static_assert(__builtin_offsetof({name}, {member}) == {field.offset});"
        yield f"static_assert(sizeof({name}::{member}) == {field.size});"
        while issubclass(kind, ctypes.Array):
            kind = kind._type_
        if issubclass(kind, ctypes.Structure):
            yield from layout_assertions(kind)


@pytest.mark.parametrize("file", sorted({k.file.name for k in sources.kernels().values()}))
def test_python_and_the_compiler_agree_on_the_arguments(file):
    kernels = [kernel for kernel in sources.kernels().values() if kernel.file.name == file]
    lines = {line for k in kernels for line in layout_assertions(sources.struct(k.arguments))}
    text = "\n".join([f'#include "{kernels[0].file}"', *lines])
    command = [CXX, "-std=c++17", "-fsyntax-only", "-xc++", "-"]
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
