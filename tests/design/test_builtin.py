"""The stored constants are what the designer gives."""

import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpufilt import design
from gpufilt.design import builtin
from gpufilt.design.families.gradients import direction_error
from gpufilt.design.optimizer.grid import make_grid

CLASSICAL = {
    "central": ([-1 / 2, 0, 1 / 2], [1]),
    "central5": (np.array([1, -8, 0, 8, -1]) / 12, [1]),
    "sobel": ([-1 / 2, 0, 1 / 2], [1 / 4, 2 / 4, 1 / 4]),
    "scharr": ([-1 / 2, 0, 1 / 2], [3 / 16, 10 / 16, 3 / 16]),
}


def assert_same(stored, derived):
    assert type(stored) is type(derived)
    assert stored.error == pytest.approx(derived.error, rel=1e-6)
    for name in {field.name for field in fields(stored)} - {"error"}:
        assert_allclose(getattr(stored, name), getattr(derived, name), rtol=0, atol=1e-7)


@pytest.mark.parametrize(("name", "ndim"), builtin.GRADIENTS)
def test_gradients(name, ndim):
    stored = builtin.GRADIENTS[name, ndim]
    if name in CLASSICAL:
        grid = make_grid(ndim)
        error = grid.error(direction_error(stored.derivative, stored.smoother, *grid.theta))
        assert_same(stored, design.Gradient(*CLASSICAL[name], error, ndim))
    else:
        assert_same(stored, design.gradient(int(name[-1]), ndim=ndim))
    assert stored.smoother.sum() == 1
    slope = stored.derivative @ np.arange(len(stored.derivative))
    assert slope == pytest.approx(1, abs=3e-16, rel=0)


@pytest.mark.parametrize(("size", "ndim"), builtin.LAPLACIANS)
def test_laplacians(size, ndim):
    assert_same(builtin.LAPLACIANS[size, ndim], design.laplacian(size, ndim=ndim))
    assert builtin.LAPLACIANS[size, ndim].smoother.sum() == 1


@pytest.mark.parametrize("size", builtin.SECOND_DERIVATIVES)
def test_second_derivatives(size):
    stored, x = builtin.SECOND_DERIVATIVES[size], np.arange(size) - size // 2
    assert_same(stored, design.second_derivatives(size))
    gains = stored.second.sum(), stored.second @ x**2, stored.smoother.sum(), stored.mixed @ x
    assert gains == (0, 2, 1, 1)


@pytest.mark.parametrize("size", builtin.SMOOTHING)
def test_steerable_smoothing(size):
    assert_same(builtin.SMOOTHING[size], design.steerable_smoothing(size))


@pytest.mark.parametrize("size", builtin.HILBERT)
def test_hilbert_filters(size):
    assert_same(builtin.HILBERT[size], design.hilbert(size))


@pytest.mark.parametrize("size", builtin.INTERPOLATORS)
def test_interpolators(size):
    stored = builtin.INTERPOLATORS[size]
    assert_same(stored, design.continuous_interpolator(size))
    assert_array_equal(stored.coefficients.sum(axis=1), np.eye(8)[0])
    assert_array_equal(stored.at(1), np.eye(size)[size // 2])


def test_importing_the_designs_loads_no_scipy():
    script = "import sys, gpufilt.design.builtin; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
