"""Weights measured from images."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from gpufilt import design

FREQUENCIES = np.meshgrid(*[np.linspace(0.05, 0.25, 5)] * 2, indexing="ij")


def binomial_noise(shape):
    """Noise whose spectrum is the default weight."""
    noise = np.random.default_rng(1).normal(size=shape)
    for axis in range(len(shape)):
        noise = ndimage.correlate1d(noise, np.array([1, 4, 6, 4, 1]) / 16, axis, mode="wrap")
    return 1000 + noise


@pytest.fixture(scope="module")
def image():
    return binomial_noise((512, 512))


def test_binomial_noise_gives_the_default_designs(image):
    weight = design.measure_weight(image)
    assert_allclose(design.gradient(3, weight=weight).smoother[0], 0.182962, atol=5e-4)
    assert_allclose(design.derivative(5, weight=weight).taps[0], 0.128889, atol=1e-3)


def test_a_volume():
    weight = design.measure_weight(binomial_noise((48, 48, 48)), ndim=3)
    assert_allclose(design.gradient(3, ndim=3, weight=weight).smoother[0], 0.183543, atol=3e-3)


def test_the_design_errs_less_on_its_own_image():
    wave = np.sin(2.2 * np.arange(300))
    stripes = np.tile(wave, (2, 40, 1))
    own = design.derivative(5, weight=design.measure_weight(stripes))
    own_error, usual_error = (
        np.abs(ndimage.correlate1d(wave, taps) - 2.2 * np.cos(2.2 * np.arange(300)))[2:-2].max()
        for taps in (own, design.derivative(5))
    )
    assert own_error < usual_error / 20


@pytest.mark.parametrize("pattern", ["collar", "scattered"])
def test_missing_pixels_are_not_taken_for_detail(image, pattern):
    y, x = np.indices(image.shape)
    scattered = np.random.default_rng(2).random(image.shape) < 0.01
    missing = y + x < 300 if pattern == "collar" else scattered
    marked = [
        design.measure_weight(np.where(missing, np.nan, image)),
        design.measure_weight(np.where(missing, np.inf, image)),
        design.measure_weight(np.where(missing, -9999, image), nodata=-9999),
        design.measure_weight(np.ma.array(np.where(missing, 0, image), mask=missing)),
    ]
    first, *others = (weight(*FREQUENCIES) for weight in marked)
    assert_array_equal(others, [first] * 3)
    assert_allclose(first, design.measure_weight(image)(*FREQUENCIES), rtol=0.15)


def test_nodata_is_compared_in_the_precision_of_the_image():
    with pytest.raises(ValueError, match="no valid pixels"):
        design.measure_weight(np.full((9, 9), -3.4e38, np.float32), nodata=np.float64(-3.4e38))


def test_a_huge_image_is_sampled():
    stripes = np.broadcast_to(np.arange(100_000, dtype=np.uint8) % 2, (100_000, 100_000))
    weight = pickle.loads(pickle.dumps(design.measure_weight(stripes)))
    assert_allclose(weight(0, [0.25, 0.5]), [0, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("pixels", "message"),
    [
        (np.full((20, 20), 0.1), "constant"),
        (np.full((20, 20), np.nan), "no valid pixels"),
        (np.ones((20, 20, 3)), r"at least 8 pixels .* \(20, 20, 3\)"),
        (np.ones(20), "at least 8 pixels"),
    ],
)
def test_images_without_a_spectrum(pixels, message):
    with pytest.raises(ValueError, match=message):
        design.measure_weight(pixels)


def test_the_spectrum_of_a_plane_cannot_serve_a_volume(image):
    with pytest.raises(ValueError, match="measure it with ndim=3"):
        design.gradient(3, ndim=3, weight=design.measure_weight(image))
