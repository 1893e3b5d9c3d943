"""Local thresholds against scikit-image and a worked example."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage.filters import threshold_local

import gpufilt as gf
from gpufilt.backends import dispatch
from gpufilt.core.image import Border, Source, Target
from gpufilt.operators.denoising.primitives import GaussianWindow, dead_zone

METHODS = ("gaussian", "mean", "median", "dead_zone")


@pytest.mark.parametrize("method", METHODS[:3])
def test_local_threshold_equals_scikit_image(backend, method):
    image = np.random.default_rng(0).normal(100, 10, (20, 25))
    expected = image > threshold_local(image, 7, method, offset=3)
    assert_array_equal(gf.local_threshold(image, 7, method=method, offset=3), expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0, 0.1, -77.7, 60001])
def test_flat_ground_is_not_darker_than_itself(backend, method, level):
    image = np.full((12, 12), level, np.float32)
    image[3:5, 4] = np.nan
    assert_array_equal(gf.local_threshold(image, 9, method=method), 1 + 0 * image)


def test_the_dead_zone_high_pass(backend):
    row = np.array([[10, 12, 11, 50, 52, 49]], np.float32)
    chosen = dispatch.backend_for_host(backend, row.size)
    result = chosen.empty(row.shape, row.dtype)
    source = Source(chosen.upload(row), row.dtype, Border("constant", np.nan))
    dead_zone(chosen, source, Target(result), GaussianWindow.of((1, 1), (3, 3)), 5)
    expected = [[-0.2535, -2.3679, -11.8747, 11.7209, 2.5400, 0.2408]]
    assert_allclose(chosen.download(result), expected, atol=6e-5)


def test_the_dead_zone_finds_a_stroke_in_noise(backend):
    stroke = np.zeros((15, 20), bool)
    stroke[:, 9] = True
    page = 200 - 40 * stroke + np.random.default_rng(0).integers(-4, 5, stroke.shape)
    assert_array_equal(gf.local_threshold(page, 7, method="dead_zone", offset=8), ~stroke)
    assert (gf.local_threshold(page, 7, method="dead_zone", offset=2) != ~stroke).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: gf.local_threshold(a, 4), "size=4 is even"),
        (lambda a: gf.local_threshold(a, 3, method="otsu"), "method='otsu' is not one of"),
        (lambda a: gf.local_threshold(a, 3, method="dead_zone", offset=-1), "offset=-1 is out"),
        (lambda a: gf.local_threshold(a, 9001, method="median"), "size=9001 gives a window of"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((3, 3)))
