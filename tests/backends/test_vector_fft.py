"""The CPU's own Fourier transforms, against NumPy's."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpufilt.backends.cpu.backend import get_cpu_backend
from gpufilt.backends.cpu.fftw import FftwPlan
from gpufilt.backends.cpu.vector_fft import VectorFftPlan

every_type = pytest.mark.parametrize("dtype", [np.dtype("f4"), np.dtype("f8")], ids=str)


def check(shape, rank, dtype):
    plan, axes = VectorFftPlan(get_cpu_backend(), shape, rank, dtype), range(-rank, 0)
    values = np.random.default_rng(0).normal(size=shape)
    spectrum, size = np.fft.rfftn(values, axes=axes), math.prod(shape[-rank:])
    error = 24 * np.finfo(dtype).eps
    plan.values[...] = values
    plan.forward()
    assert_allclose(plan.spectrum, spectrum, rtol=0, atol=error * size**0.5)
    own = plan.first_spectrum() / abs(spectrum).max().astype(dtype)
    plan.backward()
    assert_allclose(plan.values / size, values, rtol=0, atol=2 * error)
    for factors in own, abs(own):
        plan.values[...] = values
        plan.filter(factors, lambda bins, factors: np.multiply(bins, factors, out=bins))
        expected = np.fft.irfftn(spectrum * factors, shape[-rank:], axes)
        assert_allclose(plan.values / size, expected, rtol=0, atol=error)


@every_type
def test_every_short_length_along_rows_and_columns(dtype):
    for length in range(1, 71):
        check((length, 71 - length), 2, dtype)


@every_type
@pytest.mark.parametrize(
    ("shape", "rank"),
    [((9, 5040), 1), ((5, 2039), 1), ((2048, 6), 2), ((3, 1021, 5), 2), ((2, 6, 13, 10), 3)],
)
def test_long_lines_batches_and_volumes(shape, rank, dtype):
    check(shape, rank, dtype)


def test_lines_do_not_meet():
    plan = VectorFftPlan(get_cpu_backend(), (20, 30), 1, np.dtype("f4"))
    plan.values[...], plan.values[7] = 0, np.nan
    plan.forward(), plan.backward()
    assert_array_equal(np.delete(plan.values, 7, 0), 0)


def test_a_few_lines_and_very_long_ones_go_to_fftw():
    for shape in (1, 100), (8, 1 << 16):
        assert isinstance(get_cpu_backend().plan_fft(shape, 1, np.dtype("f4")), FftwPlan)
