"""Filters by frequency, and the spectrum."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import filters

import gpufilt as gf
from gpufilt.engine.operation import FULL_AXIS
from gpufilt.operators.registry import OPERATORS
from gpufilt.operators.spectral import impulse, responses
from tests.support.cases import gappy_image, valid_image

on_the_host = pytest.mark.parametrize("backend", ["cpu", "numpy"], indirect=True)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


def planned(name, *arguments, **keywords):
    return OPERATORS[name].step(arguments, keywords).operation


def wave(fy, fx, shape=(40, 60)):
    y, x = np.indices(shape)
    return np.cos(2 * np.pi * (fy * y + fx * x) + 0.4)


@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "wrap", "constant"])
def test_a_masks_transfer_function_filters_as_the_mask_does(backend, mode):
    mask, border = noise(3, 4), {"mode": mode, "cval": 3}
    response = gf.design.transfer_function(mask, origin=(1, 2))
    image = valid_image((2, 11, 14), np.uint8)
    expected = ndimage.correlate(image.astype(float), mask[None], **border)
    assert_allclose(gf.fft_filter(image, response, **border), expected, atol=1e-3)
    image = gappy_image((1, 17, 20))
    expected = gf.correlate(image, mask, **border, backend="numpy")
    assert_allclose(gf.fft_filter(image, response, **border), expected, atol=1e-3)


@pytest.mark.parametrize("shape", [(8, 10), (7, 9), (6, 5), (1, 4), (5, 1), (9,), (3, 4, 6)])
def test_an_array_is_laid_out_as_the_spectrum_and_gives_the_real_part(backend, shape):
    image, axes = noise(*shape), tuple(range(len(shape)))
    for response in noise(*shape, seed=1), noise(*shape, seed=1) + 1j * noise(*shape, seed=2):
        expected = np.fft.ifftn(np.fft.fftn(image) * np.fft.ifftshift(response)).real
        assert_allclose(gf.fft_filter(image, response, axes=axes), expected, atol=1e-12)


def test_the_highest_frequency_of_an_odd_response(backend):
    image = noise(8, 10)
    fy, fx = np.ix_(np.fft.fftfreq(8), np.fft.fftfreq(10))
    expected = np.fft.ifft2(np.fft.fft2(image) * 2j * np.pi * (fy + 2 * fx)).real
    actual = gf.fft_filter(image, lambda fy, fx: 2j * np.pi * (fy + 2 * fx), mode="wrap")
    assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(531, 203), (420, 202), (64, 256), (531, 2), (1, 9)])
def test_odd_even_and_prime_sides(shape):
    image, response = noise(2, *shape), noise(*shape, seed=1)
    expected = np.fft.ifft2(np.fft.fft2(image) * np.fft.ifftshift(response)).real
    assert_allclose(gf.fft_filter(image, response, backend="cpu"), expected, atol=1e-12)
    expected = np.log1p(abs(np.fft.fftshift(np.fft.fft2(image), (1, 2))))
    assert_allclose(gf.spectrum(image, backend="cpu"), expected, atol=1e-10)


@on_the_host
@pytest.mark.parametrize("sigma", [3, 150])
def test_one_edge_does_not_leak_into_the_other(backend, sigma):
    image = np.zeros((4, 2003))
    image[:, :700] = 100
    result = gf.fft_filter(image, lambda fy, fx: np.exp(-2 * (np.pi * sigma * fx) ** 2))
    assert_allclose(result, ndimage.gaussian_filter1d(image, sigma, truncate=6), atol=1e-3)


def test_a_response_is_sampled_in_parts():
    image = noise(700, 600)
    actual = gf.fft_filter(image, lambda fy, fx: np.exp(2j * np.pi * (3 * fy - fx)), mode="wrap")
    assert_allclose(actual, np.roll(image, (-3, 1), (0, 1)), atol=1e-12)


def test_ideal_filters_pass_a_wave_or_remove_it(backend):
    low, middle, high = wave(0.05, 0), wave(0.15, -0.2), wave(-0.3, 0.3)
    image, how = 10 + low + middle + high, {"shape": "ideal", "mode": "wrap"}
    assert_allclose(gf.lowpass(image, 0.25, **how), 10 + low + middle, atol=1e-12)
    assert_allclose(gf.highpass(image, 0.25, **how), high, atol=1e-12)
    assert_allclose(gf.bandpass(image, 0.05, 0.25, **how), low + middle, atol=1e-12)
    assert_allclose(gf.bandstop(image, 0.1, 0.3, **how), image - middle, atol=1e-12)
    assert_allclose(gf.notch(image, [(0.05, 0), (0.3, -0.3)], 0.01, **how), 10 + middle, atol=1e-12)


@pytest.mark.parametrize("shape", ["gaussian", "butterworth"])
def test_smooth_shapes_halve_their_edges(shape):
    how = {"shape": shape, "mode": "wrap"}
    edge = wave(0.075, 0.1)  # its frequency is 0.125
    for result in (
        gf.lowpass(edge, 0.125, **how),
        gf.highpass(edge, 0.125, **how),
        gf.bandpass(edge, 0.125, 0.25, **how),
        gf.bandstop(edge, 0.05, 0.125, **how),
    ):
        assert_allclose(result, edge / 2, atol=1e-4)
    assert_allclose(gf.bandpass(edge, 0.0625, 0.25, **how), edge, atol=1e-4)
    assert_allclose(gf.notch(edge, (0.075, 0.11), 0.01, **how), edge / 2, atol=1e-4)


@pytest.mark.parametrize(("cutoff", "order"), [(0.05, 2), (0.1, 5), (0.3, 1)])
def test_butterworth_is_scikit_images(cutoff, order):
    image, how = noise(90, 101), {"shape": "butterworth", "order": order, "mode": "wrap"}
    low = filters.butterworth(image, cutoff, False, order)
    assert_allclose(gf.lowpass(image, cutoff, **how), low, atol=1e-4)
    assert_allclose(gf.highpass(image, cutoff, **how), image - low, atol=1e-4)


@pytest.mark.parametrize("cutoff", [0.002, 0.05])
def test_a_gaussian_lowpass_is_a_gaussian_blur(cutoff):
    image, sigma = noise(60, 70), np.sqrt(np.log(2) / 2) / (np.pi * cutoff)
    expected = ndimage.gaussian_filter(image, sigma, truncate=6)
    assert_allclose(gf.lowpass(image, cutoff), expected, atol=1e-4)


def test_short_responses_stream_and_the_others_do_not():
    for operation in (
        planned("lowpass", 0.001),
        planned("highpass", 0.02),
        planned("lowpass", 0.05, shape="butterworth"),
        planned("notch", (0.1, 0.2), 0.01),
        planned("wiener", gf.design.motion_psf(8.5, angle=0.5), 0.01, penalty="laplace"),
    ):
        assert max(operation.halo) < 1000
    for operation in (
        planned("lowpass", 0.1, shape="ideal"),
        planned("notch", (0.1003, 0.2007), 1e-5),  # it falls between the samples of any grid
        planned("fft_filter", np.hypot),
    ):
        assert operation.halo == (FULL_AXIS, FULL_AXIS)


@pytest.mark.parametrize(
    "response",
    [
        responses.Band(responses.Edge("gaussian", 2), 0, 0.1, stops=True),
        responses.Band(responses.Edge("butterworth", 2), 0, 0.1),
        responses.Band(responses.Edge("butterworth", 3), 0.05, 0.12),
        responses.Regularised(
            gf.design.transfer_function(np.diag([0.3, 0.6, 0.1])), 0.01, "laplace"
        ),
    ],
)
def test_a_mask_is_cut_off_within_the_stated_error(response):
    mask = impulse.short_mask(response, 2, 0.03)
    exact = np.fft.irfft2(response(*np.ix_(np.fft.fftfreq(2048), np.fft.rfftfreq(2048))))
    exact[np.ix_(*(n // 2 - np.arange(n) for n in mask.shape))] -= mask
    assert abs(exact).sum() < 1e-4


@pytest.mark.parametrize("shape", ["gaussian", "butterworth", "ideal"])
def test_a_coast_stays_level(shape):
    coast = np.where(np.add.outer(np.arange(50), np.arange(60)) < 55, 100, 0).astype(np.uint8)
    assert_array_equal(gf.lowpass(coast, 0.05, shape=shape, nodata=0, dtype=np.uint8), coast)


def test_one_nan_stays_one_and_detail_survives_an_offset(backend):
    detail = 0.01 * noise(20, 30)
    detail[5, 6] = np.nan
    result = gf.lowpass(1e7 + detail, 0.2, shape="ideal") - 1e7
    assert_array_equal(np.isnan(result), np.isnan(detail))
    assert_allclose(result, gf.lowpass(detail, 0.2, shape="ideal", backend="numpy"), atol=1e-7)


@pytest.mark.parametrize("shape", [(12, 16), (11, 7), (1, 5), (70, 40)])
def test_the_spectrum_is_numpys(backend, shape):
    image = 100 + 50 * noise(*shape)
    assert_allclose(gf.spectrum(image), np.log1p(abs(np.fft.fftshift(np.fft.fft2(image)))))
    image[0, :2] = np.nan
    filled = np.nan_to_num(image, nan=np.nanmean(image))
    assert_allclose(gf.spectrum(image), np.log1p(abs(np.fft.fftshift(np.fft.fft2(filled)))))


def test_erasing_a_peak_of_the_spectrum_removes_its_wave():
    image = 5 + wave(0.15, -0.2)
    keep = gf.spectrum(image) < 1
    keep[20, 30] = True
    assert_allclose(gf.fft_filter(image, keep), 5)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("lowpass", {"cutoff": 0.1, "shape": "ideal"}),
        ("fft_filter", {"response": lambda fy, fx: np.exp(1j * fx) * (abs(fy) < 0.01)}),
        ("fft_filter", {"response": np.ones((500, 500), complex)}),
        ("spectrum", {}),
    ],
)
def test_whole_image_operators_declare_their_memory(name, keywords):
    image = valid_image((1, 500, 500))[0]
    image[3, 4] = np.nan
    pipeline = gf.Pipeline().then(getattr(gf, name), **keywords)
    out = pipeline(image, backend="cpu")
    tracemalloc.start()
    pipeline(image, backend="cpu", out=out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / image.nbytes <= planned(name, **keywords).temporaries


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: gf.lowpass(a, 10), "a period of 10 pixels is 0.1"),
        (lambda a: gf.lowpass(a, 0), "cutoff=0 is out of range"),
        (lambda a: gf.lowpass(a, 0.1, shape="box"), "shape='box' is not one of"),
        (lambda a: gf.highpass(a, 0.1, order=0), "order=0 is out of range"),
        (lambda a: gf.bandpass(a, 0.2, 0.1), "low=0.2 must be less than high=0.1"),
        (lambda a: gf.notch(a, (3, 4), 0.01), "from -0.5 to 0.5"),
        (lambda a: gf.notch(a, 0.1, 0.01), "frequencies has shape"),
        (lambda a: gf.fft_filter(a, np.ones((3, 3))), r"response has shape \(3, 3\), but"),
        (lambda a: gf.fft_filter(a, a * np.nan), "response holds NaN"),
        (lambda a: gf.fft_filter(a, a, mode="nearest"), "mode='nearest' is not one of"),
        (lambda a: gf.fft_filter(a, "ideal"), "neither a function nor an array"),
        (lambda a: gf.fft_filter(a, lambda fy, fx: fx > 0), "complex conjugate"),
        (lambda a: gf.fft_filter(a, lambda fy, fx: np.where(fx, 1, np.inf)), r", 0\) is inf"),
        (lambda a: gf.fft_filter(a, lambda fy, fx: np.ones(4)), r"returned shape \(4,\)"),
        (lambda a: gf.spectrum(a, axes=-1), "spectrum works on 2 axes, but `axes` names 1"),
        (lambda a: gf.highpass(a[None, None], 0.1, axes=range(4)), "highpass works on 1, 2 or 3"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones((4, 6)))


def test_a_response_with_too_few_arguments_is_named():
    with pytest.raises(TypeError, match="response must take one argument for each of the 2 axes"):
        gf.fft_filter(np.ones((8, 8)), lambda f: 1 + 0 * f)
