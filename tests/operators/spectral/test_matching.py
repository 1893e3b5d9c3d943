"""Template matching against scikit-image, and phase correlation against known shifts."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import feature

import gpufilt as gf
from gpufilt.operators.spectral.compiled import templates


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


@pytest.fixture(params=["direct sums", "transforms"])
def method(request, backend, monkeypatch):
    """Match a small template both ways. The numpy backend has only one."""
    if request.param == "transforms":
        if backend == "numpy":
            pytest.skip("it has no transforms")
        monkeypatch.setattr(templates, "_MAX_DIRECT_TAPS", 0)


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


@pytest.mark.parametrize("scale", [1e-200, 1e308])
def test_the_scale_of_the_template_does_not_matter(scale):
    image, template = noise(12, 15), noise(3, 5, seed=1)
    assert_allclose(gf.match_template(image, scale * template), gf.match_template(image, template))


@pytest.fixture(scope="module")
def scene(data):
    with rasterio.open(data / "scenes" / "landsat7_everest_b4.tif") as file:
        return file.read(1).astype(float)


@pytest.mark.parametrize("trouble", ["none", "small", "blur", "noise", "nodata", "contrast"])
def test_shifts_of_a_scene(scene, trouble):
    scene = ndimage.gaussian_filter(scene[100:500, 100:500], 3 * (trouble == "blur"))
    side, spectrum = 64 if trouble == "small" else 251, np.fft.fft2(scene)
    for shift in side / 5 * noise(5, 2):
        shifted = np.fft.ifft2(ndimage.fourier_shift(spectrum, shift)).real
        reference, moving = (it[70 : 70 + side, 70 : 70 + side].copy() for it in (scene, shifted))
        if trouble == "noise":
            moving += 17 * noise(side, side)
        elif trouble == "contrast":
            moving = 1000 + 0.3 * moving
        elif trouble == "nodata":  # a collar that does not move
            collar = np.add.outer(np.arange(side), np.arange(side)) < 170
            reference[collar] = moving[collar] = -9999
        found = gf.phase_correlate(reference, moving, nodata=-9999)
        assert_allclose(found[:2], shift, rtol=0, atol=0.02)
        assert found.confidence > 0.3


@pytest.mark.parametrize("quarters", [(1, 2), (-7, 21), (30, -13)])
def test_shifts_between_aliased_images(scene, quarters):
    def sensed(y, x):
        return scene[y : y + 512, x : x + 512].reshape(128, 4, 128, 4).mean((1, 3))

    found = gf.phase_correlate(sensed(60, 60), sensed(60 - quarters[0], 60 - quarters[1]))
    assert_allclose(found[:2], np.divide(quarters, 4), rtol=0, atol=0.01)


def shifted_pair():
    field = ndimage.gaussian_filter(noise(60, 70), 1)
    moved = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(field), (3.3, -5.75))).real
    return field[:47, :53], moved[:47, :53].astype(np.float32)


def test_phase_correlate_on_each_backend(backend):
    reference, moving = shifted_pair()
    found = gf.phase_correlate(xr.DataArray(reference), np.ma.masked_greater(moving, 0.4))
    assert_allclose(found[:2], (3.3, -5.75), atol=0.02)
    assert_allclose(gf.phase_correlate(moving, moving), (0, 0, 1), atol=1e-6)


def test_device_arrays_are_correlated_on_their_device(machine):
    import cupy

    reference, moving = shifted_pair()
    found = gf.phase_correlate(cupy.asarray(reference), cupy.asarray(moving))
    assert_allclose(found, gf.phase_correlate(reference, moving, backend="numpy"), atol=1e-3)
    assert max(it.bytes for it in machine.copies if it.direction == "to host") <= 8 * 32 * 32
    with pytest.raises(ValueError, match="both be on the host, or on the same GPU"):
        gf.phase_correlate(cupy.asarray(reference), moving)


@pytest.mark.parametrize("backend", ["cpu", "numpy"], indirect=True)
def test_no_confidence_without_a_match(backend):
    assert gf.phase_correlate(noise(200, 200), noise(200, 200, seed=1)).confidence < 0.1
    for value in 0, 3.3, np.nan:
        found = gf.phase_correlate(np.full((20, 20), value), noise(20, 20))
        assert_array_equal(found, (np.nan, np.nan, 0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: gf.match_template(a, a), "template is constant"),
        (lambda a: gf.match_template(a, [[1, np.nan]]), "template holds NaN"),
        (lambda a: gf.match_template(a, np.ma.masked_equal([[1, 2, 3]], 2)), "has masked pixels"),
        (lambda a: gf.phase_correlate(*[1e300 * noise(9, 9)] * 2), "their products overflow"),
        (lambda a: gf.phase_correlate(a, a[1:]), r"moving has shape \(8, 9\), but"),
        (lambda a: gf.phase_correlate(a[None], a), "reference has shape"),
        (lambda a: gf.phase_correlate(a, 1j * a), "moving has dtype complex128"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones((9, 9)))
