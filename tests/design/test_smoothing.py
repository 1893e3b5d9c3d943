"""Directional smoothing, against Scharr 2000, table B.13 and section 7.1 (recomputed)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpufilt import design
from gpufilt.design.families.smoothing import consistent_stencil, stencil_deviation, stencil_grid


@pytest.mark.parametrize(
    ("true_angles", "taps", "error"),
    [
        (True, [5.9809, 3.0298, 6.3013, 0.1067, 4 / 3], 2.116e-4),
        (False, [6.1695, 3.1831, 6.4515, 0.0854, 1.4171], 2.107e-4),
    ],
)
def test_steerable_smoothing(true_angles, taps, error):
    result = design.steerable_smoothing(5, true_angles=true_angles)
    cosine, sine = result.cosine[2:, 2:], result.sine[2:, 2:]
    found = np.array([cosine[0, 1], cosine[0, 2], sine[1, 1], sine[2, 2], sine[1, 2]])
    assert_allclose(found / cosine[1, 2], taps, atol=1e-3)
    assert result.error == pytest.approx(error, rel=0.01)


def test_the_effective_diffusivities():
    result = design.steerable_smoothing(5)
    y, x = np.mgrid[-2:3, -2:3]
    mask = result.at(0)
    assert_allclose([np.sum(mask * x**2) / 2, np.sum(mask * y**2) / 2], [0.75, 0.25], atol=0.005)
    assert 1 / result.cosine[3, 4] == pytest.approx(48.22, abs=0.01)
    assert np.sum(result.at(0.3) * x * y) > 0


@pytest.mark.parametrize("size", [3, 5, 7, 9])
def test_no_neighbour_is_negative_at_any_angle(size):
    result = design.steerable_smoothing(size)
    for angle in np.linspace(0, np.pi, 37):
        mask = result.at(angle, along=2)
        assert mask.sum() == pytest.approx(0, abs=1e-14)
        assert np.delete(mask, size**2 // 2).min() > -1e-16
    assert (result.error < 2.116e-4 / 10) == (size > 5)


@pytest.mark.parametrize(
    ("degrees", "errors", "corner", "corner_for_power_2"),
    [
        (10, [0.283, 0.193, 0.191, 0.171], 0.014, -0.019),
        (22.5, [0.801, 0.267, 0.255, 0.234], 0.020, -0.009),
        (45, [1.626, 0.091, 0.090, 0.055], -0.001, -0.006),
    ],
)
def test_diffusion_stencils(degrees, errors, corner, corner_for_power_2):
    angle = np.radians(degrees)
    grid = stencil_grid(angle)
    standard, non_negative = (
        grid.error(stencil_deviation(consistent_stencil(angle, value), angle, *grid.theta))
        for value in (-np.cos(angle) * np.sin(angle) / 2, 0)
    )
    best, free = design.diffusion_stencil(angle), design.diffusion_stencil(angle, consistent=False)
    assert_allclose([standard, non_negative, best.error, free.error], errors, rtol=0.01)
    corners = best.taps[0, 2], design.diffusion_stencil(angle, weight=2).taps[0, 2]
    assert_allclose(corners, [corner, corner_for_power_2], atol=5e-4)


@pytest.mark.parametrize("angle", [0, 0.4, 2.0, -1.0])
def test_the_stencil_is_the_second_derivative_along_its_angle(angle):
    y, x = np.mgrid[-1:2, -1:2]
    taps = np.asarray(design.diffusion_stencil(angle))
    moments = [np.sum(taps * term) for term in (1, x**2, x * y, y**2)]
    expected = [0, 2 * np.cos(angle) ** 2, np.sin(2 * angle), 2 * np.sin(angle) ** 2]
    assert_allclose(moments, expected, atol=1e-14)
