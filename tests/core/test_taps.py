"""Gaussian taps and their radii, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from gpufilt.core.taps import gaussian_radius, gaussian_taps, window_radius, window_taps


def scipy_taps(sigma, **extent):
    response = ndimage.gaussian_filter1d(np.eye(101)[50], sigma, **extent)
    return response[response > 0]


@pytest.mark.parametrize("truncate", [2.5, 4])
@pytest.mark.parametrize("sigma", [0.1, 0.6, 0.625, 1, 1.1, 7.3])
def test_a_gaussian_ends_where_scipys_does(sigma, truncate):
    expected = scipy_taps(sigma, truncate=truncate)
    assert gaussian_radius(sigma, truncate) == len(expected) // 2
    assert_allclose(gaussian_taps(sigma, truncate), expected, rtol=1e-13)


@pytest.mark.parametrize(("sigma", "radius"), [(0.1, 1), (1, 3), (1.1, 4), (2.5, 8)])
def test_a_window_covers_three_sigmas(sigma, radius):
    assert window_radius(sigma) == radius
    assert_allclose(window_taps(sigma), scipy_taps(sigma, radius=radius), rtol=1e-13)
