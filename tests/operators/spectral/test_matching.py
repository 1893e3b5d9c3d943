"""Template matching against scikit-image, OpenCV and the definition."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from skimage import feature

import gpufilt as gf
from gpufilt.operators.spectral.compiled import templates


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


@pytest.fixture(params=["direct sums", "transforms", "tiles"])
def method(request, backend, monkeypatch):
    """Match a small template in each way. The numpy backend has only one."""
    if request.param == "tiles" and backend != "cpu":
        pytest.skip("only the cpu backend has this way")
    monkeypatch.setattr(templates, "_MAX_TAPS_BELOW_TILES", 0 if request.param == "tiles" else 1e9)
    if request.param == "transforms":
        if backend == "numpy":
            pytest.skip("it has no transforms")
        monkeypatch.setattr(templates, "_MAX_DIRECT_SIDE", 0)


@pytest.mark.parametrize("shape", [(5, 7), (4, 6), (8, 16)])
def test_match_template_is_scikit_images(method, shape):
    image, template = np.rint(100 + 90 * noise(21, 30)), noise(*shape, seed=1)
    expected = feature.match_template(image, template, pad_input=True, mode="symmetric")
    assert_allclose(gf.match_template(image.astype(np.uint8), template), expected, atol=1e-6)
    assert_allclose(gf.match_template(1e7 + 1e-4 * image, 1e7 + template), expected, atol=1e-6)


def test_matches_across_the_seams_of_blocks():
    image = noise(700, 1500)
    match = gf.match_template(image, image[600:621, 40:71], backend="cpu")
    assert_allclose(
        match[10:-10, 15:-15], feature.match_template(image, image[600:621, 40:71]), atol=1e-9
    )


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
@pytest.mark.parametrize("shape", [(1, 40), (40, 1), (30, 31), (50, 70)])
def test_a_template_about_as_large_as_the_image(shape, mode):
    image, template = noise(2, 24, 32), noise(*shape, seed=1)
    margins = [(n // 2, (n - 1) // 2) for n in shape]
    padded = (np.pad(band, margins, mode.replace("reflect", "symmetric")) for band in image)
    expected = [coefficients(band, template) for band in padded]
    assert_allclose(gf.match_template(image, template, mode=mode), expected, atol=1e-9)


def test_a_missing_pixel_counts_as_the_mean_of_its_window(method):
    image, template = noise(12, 15), noise(3, 5, seed=1)
    image[noise(12, 15, seed=2) > 0.6] = np.nan

    def coefficient(window):
        if np.isnan(window[7]):
            return np.nan
        return np.corrcoef(np.nan_to_num(window, nan=np.nanmean(window)), template.ravel())[0, 1]

    expected = ndimage.generic_filter(image, coefficient, template.shape)
    assert_allclose(gf.match_template(image, template), expected, atol=1e-9)


def test_flat_parts_and_lone_pixels_match_nothing(method):
    image = np.zeros((20, 50), np.float32)
    image[:, :10], image[:, 30:], image[9, 40] = 60000 * noise(20, 10), np.nan, 5
    match = gf.match_template(image, noise(5, 5))
    assert_allclose(match[:, 13:], 0 * image[:, 13:], atol=1e-6)


def coefficients(image, template):
    """The definition, window by window, wherever the template fits."""
    windows = np.lib.stride_tricks.sliding_window_view(image.astype(float), template.shape)
    windows = windows - windows[..., :1, :1]
    windows, template = windows - windows.mean((2, 3), keepdims=True), template - template.mean()
    return (windows * template).sum((2, 3)) / np.sqrt(
        (windows**2).sum((2, 3)) * (template**2).sum()
    )


@pytest.mark.parametrize("outlier", [0, 1e12, -3.4e38])
def test_every_window_is_scored_by_its_own_pixels(method, outlier):
    """Those that hold an outlier too, and faint detail on an offset beside them."""
    image, template = 1e7 + 0.01 * noise(24, 50), noise(7, 9, seed=1)
    image[:, :4] = image[12, 20] = outlier
    match = gf.match_template(image, template)
    assert_allclose(match[3:-3, 4:-4], coefficients(image, template), atol=2e-6)


def test_the_sea_between_ships_is_matched(method):
    image = np.random.default_rng(0).exponential(1e-3, (40, 60)).astype(np.float32)
    image[5::17, 4::23] = 1e3
    template = image[8:19, 8:19].astype(float)
    match = gf.match_template(image, template)
    assert_allclose(match[5:-5, 5:-5], coefficients(image, template), atol=1e-6)


def test_a_template_with_holes_is_opencvs_with_a_mask(method):
    image = np.rint(100 + 90 * noise(21, 30)).astype(np.uint8)
    chip, is_valid = image[4:11, 12:21], noise(7, 9, seed=1) < 0.4
    expected = cv2.matchTemplate(image, chip, cv2.TM_CCOEFF_NORMED, mask=is_valid.astype(np.uint8))
    for template in np.ma.masked_array(chip, ~is_valid), np.where(is_valid, chip, np.nan):
        match = gf.match_template(image, template)
        assert_allclose(match[3:-3, 4:-4], expected, atol=1e-5)
        assert match[7, 16] == pytest.approx(1)


@pytest.mark.parametrize("spot", [3, 1e7, -3.4e38, np.nan])
def test_what_lies_under_a_hole_does_not_count(method, spot):
    """Not under the centre either, nor where all the rest is flat or missing."""
    image, template = 100 + noise(14, 30), noise(5, 5, seed=1)
    template[2], template[0, 3] = np.nan, np.inf
    is_valid = np.isfinite(template).ravel()
    image[:, 12:20], image[:, 20:] = 100, np.nan
    image[7, [5, 16, 25]] = spot

    def coefficient(window):
        seen = window[is_valid]
        if np.isnan(window[12]) or len(set(seen[~np.isnan(seen)])) < 2:
            return 0 * window[12]
        seen = np.nan_to_num(seen, nan=np.nanmean(seen))
        return np.corrcoef(seen, template.ravel()[is_valid])[0, 1]

    expected = ndimage.generic_filter(image, coefficient, template.shape)
    assert_allclose(gf.match_template(image, template), expected, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-200, 1e308])
def test_the_scale_of_the_template_does_not_matter(scale):
    image, template = noise(12, 15), noise(3, 5, seed=1)
    assert_allclose(gf.match_template(image, scale * template), gf.match_template(image, template))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: gf.match_template(a, a), "template is constant"),
        (lambda a: gf.match_template(a, [[1, np.nan]]), "template is constant"),
        (lambda a: gf.match_template(a, np.ma.masked_all((2, 2))), "template has no valid pixel"),
        (lambda a: gf.match_template(a, [[1, 2], [3]]), "rows of unequal length"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones((9, 9)))
