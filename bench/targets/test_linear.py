import cv2
import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from bench.images import scene, within
from bench.targets.copies import in_copies
from gpufilt.core.taps import gaussian_taps


@pytest.mark.parametrize(
    ("dtype", "sigma", "at_least"),
    [
        (np.float32, 1, 1.5),
        (np.float32, 2, 1.5),
        (np.float32, 4, 1.8),
        (np.float32, 16, 8),
        (np.uint16, 2, 2.5),
        (np.uint8, 2, 1),
    ],
)
def test_gaussian(race, dtype, sigma, at_least):
    image = scene(dtype=dtype)
    ours, theirs, size = np.empty_like(image), np.empty_like(image), (8 * sigma + 1,) * 2
    race(
        lambda: gf.gaussian(image, sigma, out=ours),
        {"OpenCV": lambda: cv2.GaussianBlur(image, size, sigma, theirs, sigma, cv2.BORDER_REFLECT)},
        within(1e-3 if dtype == np.float32 else 2),  # OpenCV rounds its taps for integers
        at_least=at_least,
        rounds=5 if sigma > 4 else 31,
    )


@pytest.mark.parametrize(("sigma", "at_most"), [(1, 1.7), (2, 2.2)])
def test_gaussian_beside_a_copy(note, sigma, at_most):
    image = scene()
    out = gf.gaussian(image, sigma)
    within(1e-3)(out[:64], ndimage.gaussian_filter(image[:128], sigma)[:64])
    (copies,) = in_copies(image, [lambda: gf.gaussian(image, sigma, out=out)], rounds=31)
    note("copies", copies, at_most=at_most)


@pytest.mark.parametrize("sigma", [64, 250])
def test_a_wide_gaussian_beside_sigma_16(race, sigma):
    image = scene()
    ours, other = np.empty_like(image), np.empty_like(image)

    def check(result, _):
        row = ndimage.gaussian_filter1d(gaussian_taps(sigma) @ image[: 8 * sigma + 1], sigma)
        np.testing.assert_allclose(result[4 * sigma], row, rtol=1e-5)

    race(
        lambda: gf.gaussian(image, sigma, out=ours),
        {"sigma 16": lambda: gf.gaussian(image, 16, out=other)},
        check,
        at_least=0.5,
    )


@pytest.mark.parametrize("dtype", [np.float32, np.uint16, np.uint8])
def test_box_301(race, dtype):
    image = scene(dtype=dtype)
    ours, theirs = np.empty_like(image), np.empty_like(image)
    race(
        lambda: gf.box(image, 301, out=ours),
        {"OpenCV": lambda: cv2.blur(image, (301, 301), theirs, borderType=cv2.BORDER_REFLECT)},
        lambda result, _: within(1e-3 if dtype == np.float32 else 0.6)(
            result[:200], ndimage.uniform_filter(image[:400].astype(float), 301)[:200]
        ),
        at_least=1,
    )


def test_gaussian_with_1_percent_holes(race):
    image = scene()
    holes = np.random.default_rng(0).random(image.shape) < 0.01
    holed = np.where(holes, np.nan, image)
    ours, plain = np.empty_like(image), np.empty_like(image)

    def check(result, _):
        sums = (cv2.GaussianBlur(a, (17, 17), 2, borderType=cv2.BORDER_REFLECT) for a in weighted)
        np.testing.assert_allclose(result, np.where(holes, np.nan, np.divide(*sums)), atol=1e-3)

    weighted = (np.nan_to_num(holed), (~holes).astype(np.float32))
    race(
        lambda: gf.gaussian(holed, 2, out=ours),
        {"gpufilt without holes": lambda: gf.gaussian(image, 2, out=plain)},
        check,
        at_least=1 / 2.5,
        rounds=21,
    )


def test_gaussian_call_on_64_by_64(race, benchmark, note):
    image = scene(64)
    ours = np.empty_like(image)
    race(
        lambda: gf.gaussian(image, 2, out=ours),
        {},
        lambda result: within(1e-3)(result, ndimage.gaussian_filter(image, 2)),
        rounds=5000,
    )
    note("microseconds", 1e6 * benchmark.stats.stats.median, at_most=100)


def test_gaussian_on_the_numpy_backend(race):
    image = scene()
    ours, theirs = np.empty_like(image), np.empty_like(image)
    race(
        lambda: gf.gaussian(image, 2, out=ours, backend="numpy"),
        {"SciPy": lambda: ndimage.gaussian_filter(image, 2, output=theirs)},
        within(1e-3),
        at_least=1,
        rounds=3,
    )
