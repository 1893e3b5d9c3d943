"""The bilateral filter and its chain, against OpenCV and their definitions."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.backends import dispatch
from gpufilt.backends.cpu import backend as cpu

INSIDE_ONLY = {"mode": "constant", "cval": np.nan}
ROW = np.array([[10, 12, 11, 50, 52, 49]], np.float32)


def noise(shape, seed=0, missing=0.0):
    random = np.random.default_rng(seed)
    values = random.normal(100, 20, shape).astype(np.float32)
    return np.where(random.random(shape) < missing, np.nan, values)


def by_definition(image, guide, sigma, contrast, coupled):
    """Apply the bilateral formula to (bands, y, x), over the pixels inside the image."""
    image, guide = image.astype(float), np.broadcast_to(guide, image.shape).astype(float)
    image[np.isnan(guide)] = np.nan
    result, (rows, columns) = np.full(image.shape, np.nan), np.indices(image.shape[1:])
    for band, y, x in np.argwhere(~np.isnan(image)):
        squares = (guide - guide[:, y, x, None, None]) ** 2
        squares = np.nansum(squares, axis=0) if coupled else squares[band]
        distances = (rows - y) ** 2 + (columns - x) ** 2
        weights = np.exp(-distances / (2 * sigma**2) - squares / (2 * contrast**2))
        near = np.maximum(abs(rows - y), abs(columns - x)) <= np.ceil(3 * sigma)
        near &= ~np.isnan(image[band])
        result[band, y, x] = np.average(image[band][near], weights=weights[near])
    return result


def test_the_worked_examples(backend):
    expected = [[10.7656, 11.1863, 11.2773, 50.6005, 50.6525, 50.0930]]
    assert_allclose(gf.bilateral(ROW, 1, 10, **INSIDE_ONLY), expected, atol=7e-5)
    patch = np.array([[10, 10, 50], [10, 20, 50], [10, 10, 50]], np.uint8)
    for keywords, centre in (
        ({}, 17.4322),
        ({"window": "separated"}, 15.9117),
        ({"window": "separated", "axes": (1, 0)}, 15.8189),
    ):
        result = gf.bilateral(patch, 1, 20, **keywords, **INSIDE_ONLY)
        assert result[1, 1] == pytest.approx(centre, abs=7e-5)
    expected = [[11.9846, 11.9956, 12.0067, 49.5234, 49.5309, 49.5384]]
    assert_allclose(gf.bilateral_chain(ROW, 20, stages=3, **INSIDE_ONLY), expected, atol=7e-5)


def test_a_disc_equals_opencv(backend):
    image = noise((30, 40))
    expected = cv2.bilateralFilter(image, 13, 30, 2, borderType=cv2.BORDER_REFLECT)
    assert_allclose(gf.bilateral(image, 2, 30, window="disc"), expected, atol=1e-3)


@pytest.mark.parametrize("window", ["square", "disc", "separated"])
def test_the_cpu_s_pairs_agree_across_tiles(monkeypatch, variant, window):
    chosen = cpu.get_cpu_backend(variant)
    monkeypatch.setattr(dispatch, "get_cpu_backend", lambda: chosen)
    image, guide = noise((135, 270)), noise((135, 270), seed=1)
    image[:20, :20] += noise((20, 20), missing=0.2)
    for keywords in {"window": window}, {"window": window, "guide": guide}:
        expected = gf.bilateral(image, (1, 0.6), 30, **keywords, backend="numpy")
        result = gf.bilateral(image, (1, 0.6), 30, **keywords, backend="cpu")
        assert_allclose(result, expected, atol=2e-4)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("guide_shape", [None, (7, 9), (6, 7, 9)])
def test_guides_and_coupled_bands_with_missing_pixels(backend, coupled, guide_shape):
    image = noise((6, 7, 9), missing=0.1)
    guide = None if guide_shape is None else noise(guide_shape, seed=1, missing=0.1)
    expected = by_definition(image, image if guide is None else guide, 0.6, 40, coupled)
    result = gf.bilateral(image, 0.6, 40, guide=guide, couple_bands=coupled, **INSIDE_ONLY)
    assert_allclose(result, expected, atol=1e-4)


@pytest.mark.parametrize("bands", [2, 3, 4, 5])
def test_coupled_bands_without_holes(bands):
    image = np.random.default_rng(0).uniform(0, 100, (bands, 7, 9))
    keywords = {"couple_bands": True, "mode": "mirror"}
    result = gf.bilateral(image, 0.6, 40, **keywords, backend="cpu")
    assert_allclose(result, gf.bilateral(image, 0.6, 40, **keywords, backend="numpy"))


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("is_guided", [False, True])
def test_windows_too_large_for_shared_memory(backend, coupled, is_guided):
    image = noise((5, 2, 3)).astype(np.float64)
    guide = noise(image.shape, seed=1) if is_guided else image
    keywords = {"guide": guide if is_guided else None, "couple_bands": coupled} | INSIDE_ONLY
    expected = by_definition(image, guide, 11, 40, coupled)
    assert_allclose(gf.bilateral(image, 11, 40, **keywords), expected, rtol=1e-12)


def test_coupled_bands_may_come_last_or_be_a_signal(backend):
    image = noise((3, 6, 40))
    expected = gf.bilateral(image, (0.5, 1), 30, couple_bands=True)
    picture = np.moveaxis(image, 0, -1).copy()
    result = gf.bilateral(picture, (0.5, 1), 30, couple_bands=True, axes=(0, 1))
    assert_allclose(np.moveaxis(result, -1, 0), expected, rtol=1e-6)
    result = gf.bilateral(image[:, 0], 1, 30, couple_bands=True, axes=-1)
    assert_allclose(result, gf.bilateral(image, (0, 1), 30, couple_bands=True)[:, 0], rtol=1e-6)


@pytest.mark.parametrize("window", ["square", "separated"])
@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "wrap", "constant"])
def test_an_endless_contrast_gives_the_gaussian(backend, window, mode):
    image, keywords = noise((4, 5, 9)), {"mode": mode, "cval": 5, "axes": (0, 1, 2)}
    expected = ndimage.gaussian_filter(image, (0.3, 0.6, 1), radius=(1, 2, 3), **keywords)
    result = gf.bilateral(image, (0.3, 0.6, 1), 1e9, window=window, **keywords)
    assert_allclose(result, expected, rtol=5e-6)


def test_the_limits_leave_the_image_as_it_is(backend):
    image = noise((6, 7))
    assert_array_equal(gf.bilateral(image, 0, 30), image)
    assert_array_equal(gf.bilateral(image, 0, 30, window="separated"), image)
    assert_array_equal(gf.bilateral(image, 1, 1e-300), image)


def test_scale_and_offset_cost_no_precision(backend):
    image = noise((6, 7))
    expected = gf.bilateral(image.astype(float), 1, 30)
    assert_allclose(gf.bilateral(image * 1e-25, 1, 30e-25), expected * 1e-25, rtol=1e-6)
    detail = gf.bilateral(1e7 + 1e-4 * image.astype(float), 1, 30e-4) - 1e7
    assert_allclose(detail, expected * 1e-4, atol=1e-8)


def test_a_huge_value_does_not_leak_into_its_neighbours(backend):
    image = np.full((5, 5), 100, np.float32)
    image[2, 2] = -3.4e38
    assert_array_equal(gf.bilateral(image, 1, 30), image)


def test_a_sigma_of_250(backend):
    image = noise((1, 2, 5))
    result = gf.bilateral(image, (0, 250), 30, window="separated", **INSIDE_ONLY)
    assert_allclose(result[:, :1], by_definition(image[:, :1], image[:, :1], 250, 30, False), 1e-6)


def test_the_chain_is_its_stages_and_its_last_step(backend):
    image, separated = noise((2, 8, 9)), {"window": "separated", "couple_bands": True}
    chained = gf.bilateral(gf.bilateral(image, 0.5, 60, **separated), 1, 30, **separated)
    keywords = {"stages": 2, "sigma": 0.5, "couple_bands": True}
    assert_array_equal(gf.bilateral_chain(image, 60, **keywords), chained)
    revisited = gf.bilateral(image, 1, 30, guide=chained, **separated)
    assert_array_equal(gf.bilateral_chain(image, 60, **keywords, last_step=True), revisited)


@pytest.mark.parametrize(
    ("height", "keywords", "error", "jump"),
    [
        (40, {"stages": 1}, 3.31, 0.72),
        (40, {"stages": 3}, 0.79, 0.90),
        (40, {"stages": 3, "window": "square"}, 0.84, 0.88),
        (40, {"stages": 3, "last_step": True}, 0.77, 1.00),
        (40, {"stages": 3, "contrast": 20}, 0.77, 0.96),
        (40, {"stages": 4}, 0.43, 0.96),
        (40, {}, 0.25, 0.98),
        (100, {}, 0.20, 1.00),
        (20, {}, 0.37, 0.87),
    ],
)
def test_the_chain_on_a_noisy_step(height, keywords, error, jump):
    clean = np.repeat([100, 100 + height], 64)
    noisy = (clean + np.random.default_rng(0).normal(0, 10, (20, 128, 128))).astype(np.float32)
    result = gf.bilateral_chain(noisy, **{"contrast": 30} | keywords, **INSIDE_ONLY, backend="cpu")
    errors = np.sqrt(((result - clean) ** 2).mean(axis=(1, 2)))
    assert errors.mean() == pytest.approx(error, abs=0.05)
    assert (result[..., 64] - result[..., 63]).mean() / height == pytest.approx(jump, abs=0.02)
    if height == 40 and not keywords:
        assert ((result > 120) == (clean > 120)).all()


def test_the_chain_keeps_ramps_impulses_and_strong_lines():
    def chain(image):
        return gf.bilateral_chain(image.astype(np.float32), 30, stages=3, window="square")

    ramp = np.tile(np.arange(64), (64, 1))
    assert_allclose(chain(ramp)[:, 21:-21], ramp[:, 21:-21], atol=1e-4)
    assert chain(np.pad([[255]], 30, constant_values=100))[30, 30] == pytest.approx(255, abs=0.01)
    ground = np.random.default_rng(0).normal(100, 10, (512, 64))
    for contrast, kept in (100, 0.98), (40, 0.15), (20, 0.06):
        line = chain(ground + contrast * (ramp[0] == 32))[:, 32]
        assert (line.mean() - 100) / contrast == pytest.approx(kept, abs=0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: gf.bilateral(a, -1, 10), "sigma=-1 is out of range"),
        (lambda a: gf.bilateral(a, 1e9, 10), "sigma=1000000000.0 is out of range"),
        (lambda a: gf.bilateral(a, 1000, 10), "sigma=1000 gives a window of"),
        (lambda a: gf.bilateral(a, 1, 0), "contrast=0 is out of range"),
        (lambda a: gf.bilateral(a, 1, 1, window="round"), "window='round' is not one of"),
        (lambda a: gf.bilateral(a, 1, 1, guide=np.ones((2, 2))), r"guide has shape \(2, 2\)"),
        (
            lambda a: gf.bilateral(a, 1, 1, couple_bands="no"),
            "couple_bands='no' is not True or False",
        ),
        (
            lambda a: gf.bilateral(a, 1, 1, couple_bands=True, axes=(0, 1, 2)),
            "works on 1 or 2 axes",
        ),
        (lambda a: gf.bilateral_chain(a, 1, stages=0), "stages=0 is out of range"),
        (lambda a: gf.bilateral_chain(a, 1, stages=12, window="disc"), "with stages=12 gives"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones((2, 5, 5)))
