"""Opening, closing and the top-hat against SciPy, and their laws where pixels are missing."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

import gpufilt as gf

LOPSIDED = np.array([[1, 1, 0, 1], [1, 0, 0, 1], [0, 1, 0, 0]], bool)
WINDOWS = ({"size": 3}, {"size": (4, 7)}, {"footprint": LOPSIDED})


def noise(dtype):
    return np.random.default_rng(0).integers(1, np.iinfo(dtype).max, (11, 14), dtype)


@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "wrap", "constant"])
@pytest.mark.parametrize("dtype", [np.uint8, np.int32])
def test_opening_and_closing_equal_scipy(backend, mode, dtype):
    image = noise(dtype)
    for window in WINDOWS:
        keywords = window | {"mode": mode, "cval": 100}
        for ours, theirs in (gf.opening, ndimage.grey_opening), (gf.closing, ndimage.grey_closing):
            assert_array_equal(ours(image, **keywords), theirs(image, **keywords), strict=True)


def test_top_hats_equal_scipy(backend):
    image = noise(np.uint16)
    for window in WINDOWS:
        for dark, theirs in (False, ndimage.white_tophat), (True, ndimage.black_tophat):
            result = gf.top_hat(image, **window, dark=dark, mode="wrap")
            assert_array_equal(result, theirs(image, **window, mode="wrap"), strict=True)


@pytest.mark.parametrize("size", [3, (4, 7)])
def test_an_opening_with_missing_pixels_is_no_brighter_and_settles_at_once(backend, size):
    image = noise(np.uint16)
    image[np.random.default_rng(1).random(image.shape) < 0.3] = 0
    keywords = {"size": size, "nodata": 0, "mode": "constant", "cval": np.nan}
    opened = gf.opening(image, **keywords)
    assert_array_equal(opened == 0, image == 0)
    assert (opened <= image).all()
    assert (opened < image).any()
    assert_array_equal(gf.opening(opened, **keywords), opened)


def test_a_border_value_that_is_nodata_is_still_valid(backend):
    image = np.full((3, 3), 9, np.uint8)
    assert_array_equal(gf.opening(image, 5, mode="constant", nodata=0, dtype="f4"), 0 * image)


def test_a_flat_top_hat_is_not_taken_for_nodata(backend):
    image = np.array([[5, 5, 5, 0]], np.uint8)
    assert_array_equal(gf.top_hat(image, 3, nodata=0), [[1, 1, 1, 0]])
    assert_array_equal(gf.top_hat(image, 3, nodata=0, out_nodata=255), [[0, 0, 0, 255]])


def test_a_boolean_mask_becomes_zeros_and_ones(backend):
    mask = noise(np.uint8) > 60
    expected = ndimage.grey_opening(mask.view(np.uint8), 3)
    assert_array_equal(gf.opening(mask, 3), expected, strict=True)
