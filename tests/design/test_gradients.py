"""Gradients, against Scharr 2000, table B.11 (recomputed), and on plane waves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from gpufilt import design
from gpufilt.design.builtin import GRADIENTS
from gpufilt.design.families.gradients import direction_error, hexagonal_response
from gpufilt.design.optimizer.grid import make_grid


@pytest.mark.parametrize(
    ("size", "options", "derivative", "smoother", "error"),
    [
        (2, {}, [1], [0.5], 1.98e-2),
        (3, {"smoother_size": 1}, [0.5], [1], 4.39e-2),
        (5, {"smoother_size": 1}, [0.762412, -0.131206], [1], 9.71e-3),
        (5, {"smoother_size": 1, "denominator": 512}, [390 / 512, -67 / 512], [1], 9.71e-3),
        (3, {}, [0.5], [0.182962], 2.42e-3),
        (3, {"denominator": 256}, [0.5], [47 / 256], 2.43e-3),
        (3, {"denominator": 16}, [0.5], [3 / 16], 2.73e-3),
        (4, {}, [0.374436, 0.208521], [0.435799, 0.064201], 3.39e-4),
        (5, {}, [0.333859, 0.083071], [0.241270, 0.023083], 6.71e-5),
        (5, {"denominator": 256}, [80 / 256, 24 / 256], [63 / 256, 7 / 256], 1.92e-4),
        (3, {"ndim": 3}, [0.5], [0.183543], 3.80e-3),
        (5, {"ndim": 3}, [0.332984, 0.083508], [0.241437, 0.023278], 1.07e-4),
    ],
)
def test_optimal_gradients(size, options, derivative, smoother, error):
    result = design.gradient(size, **options)
    assert_allclose(result.derivative[-len(derivative) :], derivative, atol=1e-5)
    assert_allclose(result.smoother[-len(smoother) :], smoother, atol=1e-5)
    assert result.error == pytest.approx(error, rel=0.01)
    assert result.derivative @ np.arange(size) == 1
    assert result.smoother.sum() == 1


@pytest.mark.parametrize(
    ("derivative", "smoother", "error"),
    [
        ([-1, -1, 0, 1, 1], [1], 0.185),
        ([1, -8, 0, 8, -1], [1], 1.63e-2),
        ([-1, 0, 1], [1, 2, 1], 1.98e-2),
        ([1, -8, 0, 8, -1], [1, 4, 6, 4, 1], 8.21e-2),
        ([-38, -71, 71, 38], [16, 112, 112, 16], 3.86e-4),
    ],
)
def test_errors_of_given_masks(derivative, smoother, error):
    grid = make_grid(2)
    deviation = direction_error(np.array(derivative), np.array(smoother), *grid.theta)
    assert grid.error(deviation) == pytest.approx(error, rel=0.01)


def worst_degrees(family):
    """Measured on images of waves at 22.5°, up to 0.25 cycles per pixel."""
    y, x = np.mgrid[-7:8, -7:8]
    mask, angle = np.outer(family.smoother, family.derivative), np.pi / 8
    found = []
    for theta in np.linspace(0, np.pi / 2, 51)[1:]:
        wave = np.sin(theta * (x * np.cos(angle) + y * np.sin(angle)))
        found.append(np.arctan2(*(ndimage.correlate(wave, m)[7, 7] for m in (mask.T, mask))))
    return np.degrees(np.abs(np.array(found) - angle).max())


@pytest.mark.parametrize(
    ("name", "degrees"),
    [
        ("central", 7.2),
        ("sobel", 3.2),
        ("central5", 2.5),
        ("scharr", 0.32),
        ("optimal3", 0.19),
        ("optimal5", 0.0066),
    ],
)
def test_angle_errors_on_images(name, degrees):
    assert float(f"{worst_degrees(GRADIENTS[name, 2]):.2g}") == degrees


def test_angle_error_of_the_5x5_as_printed():
    derivative = np.array([-21.27, -85.46, 0, 85.46, 21.27]) / 256
    smoother = np.array([5.91, 61.77, 120.64, 61.77, 5.91]) / 256
    printed = design.Gradient(derivative, smoother, 6.7e-5)
    assert worst_degrees(printed) == pytest.approx(0.0063, abs=5e-5)


def test_each_size_beyond_the_table_lowers_the_error():
    designs = [design.gradient(size) for size in range(5, 14)]
    errors = np.array([result.error for result in designs])
    assert np.all(errors[1:] < errors[:-1] / 2)
    assert worst_degrees(designs[2]) < 0.0063 / 10
    assert worst_degrees(designs[4]) < 0.0063 / 100
    assert design.gradient(7, ndim=3).error < 1.07e-4 / 10


def test_integer_taps_do_not_buy_precision_with_noise():
    # Unchecked, the search ends at a smoother whose centre tap is 1.9.
    result = design.gradient(7, denominator=256)
    assert np.sum(np.outer(result.smoother, result.derivative) ** 2) < 0.25


@pytest.mark.slow
def test_a_larger_mask_never_has_worse_integers():
    errors = [design.gradient(size, denominator=64).error for size in (3, 5, 7, 9, 11)]
    assert errors == sorted(errors, reverse=True)


def test_hexagonal_gradient():
    result = design.hexagonal_gradient(3)
    d = 0.33159
    slanted = np.array([0, -1, 0, 1, 0])
    assert_allclose(result.x * 2, [d * slanted, [d - 1, 0, 0, 0, 1 - d], d * slanted], atol=1e-5)
    assert_allclose(result.y * 2 * np.sqrt(3), np.outer([-1, 0, 1], abs(slanted)), atol=1e-12)
    assert result.error == pytest.approx(1.80e-3, rel=0.01)


def test_more_hexagonal_rings_lower_the_error():
    result = design.hexagonal_gradient(5)
    wave = np.array([0.5]), np.array([1.2])
    gy, gx = (hexagonal_response(mask, *wave) for mask in (result.y, result.x))
    assert_allclose(np.arctan2(gy, gx), np.arctan2(*wave), atol=1e-4)
    assert_array_equal(np.count_nonzero(abs(result.y) + abs(result.x), axis=1), [3, 4, 4, 4, 3])
    assert design.hexagonal_gradient(7).error < result.error / 10 < 1.80e-3 / 100
