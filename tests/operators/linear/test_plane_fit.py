"""The plane that stands in for missing pixels, against least squares and at its limits."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from gpufilt.core.taps import gaussian_taps
from gpufilt.operators.linear.compiled import fitted, plane_terms
from tests.support.waves import correlate_around_planes, noise, outer

MISSING_OUTSIDE = {"mode": "constant", "cval": np.nan}
Y, X = np.indices((21, 25))
PLANE = 500.0 + 3 * X + Y


@pytest.fixture(params=["in tiles", "by terms"])
def route(request, monkeypatch):
    """Runs the test on both ways to fit planes. The terms take several blocks."""
    if request.param == "by terms":
        monkeypatch.setattr(fitted, "_fit_in_tiles", lambda *_: False)
        monkeypatch.setattr(plane_terms, "_SIDE_ON_CPU", 12)
        monkeypatch.setattr(plane_terms, "_SIDE_IN_REACHES", 2)


def slopes(image, sigma=1.5, **keywords):
    return [gf.gaussian(image, sigma, order=order, **keywords) for order in ((1, 0), (0, 1))]


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
def test_equals_least_squares_at_each_pixel(backend, route, mode):
    image = noise((14, 19), 0.4)
    mask = outer(gaussian_taps(1.2, order=2), gaussian_taps(1.2))
    expected = correlate_around_planes(image, mask, 1.2, mode)
    assert_allclose(gf.gaussian(image, 1.2, order=(2, 0), mode=mode), expected, atol=1e-8)


def test_the_fit_writes_integers_and_masks(backend, route):
    image = np.ma.array(PLANE.astype(np.uint16), mask=X + Y < 9)
    actual = gf.gaussian(image, 1.5, order=(0, 1), dtype=np.int8, **MISSING_OUTSIDE)
    assert_array_equal(actual.mask, image.mask)
    assert_array_equal(actual.compressed(), 3)


@pytest.mark.parametrize(
    ("valid", "expected"),
    [
        pytest.param((Y == 9) & (X == 9), (0, 0), id="one pixel"),
        pytest.param(Y == 9, (0, 3), id="one row"),
        pytest.param(X == 9, (1, 0), id="one column"),
        pytest.param((Y == 9) | (Y == 10), (1, 3), id="two rows"),
        pytest.param(abs(X - Y - 0.5) < 1, (1, 3), id="two diagonals"),
        pytest.param((X + Y < 2), (1, 3), id="three pixels"),
    ],
)
def test_few_pixels_give_the_slopes_that_they_fix(backend, route, valid, expected):
    image = np.where(valid, PLANE, np.nan).astype(np.float32)
    for actual, slope in zip(slopes(image, **MISSING_OUTSIDE), expected, strict=True):
        assert_allclose(actual, np.where(valid, slope, np.nan), atol=1e-3)


def test_a_slanted_line_falls_back_to_its_mean(backend, route):
    image = np.where(X == Y, noise(X.shape), np.nan)
    mask = outer(gaussian_taps(1.5), gaussian_taps(1.5, order=1))
    line, weights = image.diagonal()[4:17], gaussian_taps(1.5) ** 2
    expected = mask.diagonal() @ (line - np.average(line, weights=weights))
    assert slopes(image.astype(np.float32))[1][10, 10] == pytest.approx(expected, abs=1e-4)


def test_an_offset_costs_no_precision_beside_a_hole(backend, route):
    image = np.where(X < 9, np.nan, 8e6 + PLANE).astype(np.float32)
    for actual, slope in zip(slopes(image, **MISSING_OUTSIDE), (1, 3), strict=True):
        assert_allclose(actual[:, 9:15], slope, atol=1e-4)


def test_an_undeclared_fill_beside_a_hole_leaves_valid_pixels_valid(backend, route):
    image = np.where(X < 9, np.nan, np.where(Y < 10, -3.4e38, PLANE)).astype(np.float32)
    for actual in (*slopes(image), *gf.gradient(image)):
        assert_array_equal(np.isnan(actual), X < 9)


def test_noise_at_a_coast_grows_as_least_squares_says():
    """Half a Gaussian has half the weight and 0.36 of the variance, which about triples noise."""
    image = np.random.default_rng(0).normal(size=(6000, 40))
    image[:, :10] = np.nan
    across = gf.gaussian(image, 2, order=(0, 1))
    assert 2 < across[:, 10].std() / across[:, 25].std() < 3.5


def test_the_rim_of_a_hole_in_real_terrain_keeps_its_slope(data):
    with rasterio.open(data / "scenes" / "aster_dem_nodata9999.tif") as scene:
        heights = scene.read(1, masked=True).astype(float).filled(np.nan)
    y, x = np.indices(heights.shape)
    distance = np.hypot(y % 40 - 20, x % 40 - 20)
    cut = gf.gradient_magnitude(np.where(distance < 9, np.nan, heights))
    rim = (distance < 10) & ~np.isnan(cut)
    ratio = np.median(cut[rim]) / np.median(gf.gradient_magnitude(heights)[rim])
    assert ratio == pytest.approx(1, abs=0.05)


@pytest.mark.replays
def test_a_call_without_holes_is_not_replayed_for_one_with_them():
    for image in PLANE, PLANE, np.where(X == 12, np.nan, PLANE):
        actual = gf.highpass(image, 0.13, backend="cpu")
    assert_allclose(actual, gf.highpass(PLANE, 0.13, backend="numpy") + 0 * image, atol=1e-8)
