"""Laplacians and second derivatives, against Scharr 2000, tables B.4 and B.12 (recomputed)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpufilt import design
from gpufilt.design.families.second_derivatives import laplacian_response, steering_error
from gpufilt.design.optimizer.ansatz import even_response
from gpufilt.design.optimizer.grid import make_grid

SECOND = {3: [1, -2, 1], 4: np.array([1, -1, -1, 1]) / 2, 5: np.array([-1, 16, -30, 16, -1]) / 12}


@pytest.mark.parametrize(
    ("size", "ndim", "taps", "integers", "error", "unsmoothed"),
    [
        (3, 2, [0.093913], [24], 3.71e-3, 7.52e-2),
        (3, 3, [0.093634], [24], 7.68e-3, 0.169),
        (4, 2, [0.057563], [15], 9.10e-3, 5.99e-2),
        (4, 3, [0.059006], [15], 2.01e-2, 0.130),
        (5, 2, [0.131527, -0.032792], [35, -9], 1.78e-3, 4.51e-2),
        (5, 3, [0.139512, -0.034035], [34, -8], 6.26e-3, 0.105),
    ],
)
def test_laplacians(size, ndim, taps, integers, error, unsmoothed):
    real = design.laplacian(size, ndim=ndim)
    fixed = design.laplacian(size, ndim=ndim, denominator=256)
    assert_array_equal(real.second, SECOND[size])
    assert_allclose(real.smoother[-len(taps) :], taps, atol=1e-5)
    assert_array_equal(fixed.smoother[-len(taps) :] * 256, integers)

    grid = make_grid(ndim)
    narrowest = np.array([1.0] if size % 2 else [0.5, 0.5])
    ideal = even_response(real.second, np.sqrt(sum(axis**2 for axis in grid.theta)))
    plain = grid.error(laplacian_response(real.second, narrowest, *grid.theta) - ideal)
    assert_allclose([real.error, plain], [error, unsmoothed], rtol=0.01)


@pytest.mark.parametrize(("size", "ndim"), [(3, 2), (4, 3), (7, 2), (15, 2)])
def test_the_laplacian_mask_is_exact_on_quadratics(size, ndim):
    position = np.indices((size,) * ndim)
    quadratic = 5 + 3 * position[0] ** 2 + position[0] * position[1] - position[-1] ** 2
    mask = np.asarray(design.laplacian(size, ndim=ndim))
    assert np.sum(mask * quadratic) == pytest.approx(4, abs=1e-11)


def masks(d0, d1, d2, d3):
    return (
        np.convolve([1, -2, 1], [d0, 1 - 2 * d0, d0]),
        np.array([d2, d1, 1 - 2 * (d1 + d2), d1, d2]),
        np.convolve([-0.5, 0, 0.5], [d3, 1 - 2 * d3, d3]),
    )


@pytest.mark.parametrize(
    ("parameters", "error"),
    [
        ((0, 0, 0, 0), 1.98e-2),
        ((-1 / 12, 0, 0, -1 / 6), 6.79e-3),
        ((-1 / 12, 1 / 4, 1 / 16, -1 / 6), 4.08e-3),
        ((1 / 4, 60 / 256, 9 / 256, 3 / 16), 2.73e-3),
        ((1 / 4, 0.23203, 0.03348, 0.18297), 2.42e-3),
    ],
)
def test_steering_errors_of_given_masks(parameters, error):
    grid = make_grid(2)
    found = grid.error(steering_error(*masks(*parameters), *grid.theta))
    assert found == pytest.approx(error, rel=0.01)


def test_the_best_second_derivatives():
    result = design.second_derivatives(5)
    expected = masks(0.208494, 0.233947, 0.014812, 0.127760)
    assert_allclose([result.second, result.smoother, result.mixed], expected, atol=1e-5)
    assert result.error == pytest.approx(2.66e-4, rel=0.01)


def test_sizes_beyond_the_table_lower_the_error():
    errors = np.array([design.second_derivatives(size).error for size in (3, 5, 7, 9, 11)])
    assert np.all(errors[1:] < errors[:-1] / 5)
    assert design.laplacian(7).error < 1.78e-3 / 2


@pytest.mark.parametrize("denominator", [None, 256])
def test_second_derivatives_have_exact_gains(denominator):
    result = design.second_derivatives(5, denominator=denominator)
    x = np.arange(-2, 3)
    assert (result.second.sum(), result.second @ x**2) == (0, 2)
    assert (result.smoother.sum(), result.mixed @ x) == (1, 1)
    assert result.error < 4e-4
    if denominator:
        assert not np.any(np.array([result.second, result.smoother, result.mixed]) * 256 % 1)
