import cv2
import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from bench.images import scene, within

TYPES = (np.uint8, np.uint16, np.float32)


@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize("dtype", TYPES)
def test_median(race, dtype, size):
    image = scene(dtype=dtype)
    ours, theirs = np.empty_like(image), np.empty_like(image)
    race(
        lambda: gf.median(image, size, mode="nearest", out=ours),
        {"OpenCV": lambda: cv2.medianBlur(image, size, theirs)},
        within(0),
        at_least=None if dtype == np.uint8 else 1,
        rounds=21 if size == 3 else 7,
    )


def test_median_15_by_15(race):
    """On 1/64 of the scene, since SciPy would take most of a minute for all of it."""
    image = scene(dtype=np.uint16)[:512, :512]
    race(
        lambda: gf.median(image, 15),
        {"SciPy": lambda: ndimage.median_filter(image, 15)},
        within(0),
        at_least=10,
        rounds=2,
    )


@pytest.mark.parametrize("size", [7, 11, 31, 51, 101])
def test_large_median_of_bytes(race, size):
    image = scene(2048, np.uint8)
    ours, theirs = np.empty_like(image), np.empty_like(image)
    race(
        lambda: gf.median(image, size, mode="nearest", out=ours),
        {"OpenCV": lambda: cv2.medianBlur(image, size, theirs)},
        within(0),
        at_least=1 if size <= 51 else None,
        rounds=3,
    )


@pytest.mark.parametrize(("size", "at_least"), [(9, 1), (31, 0.5), (51, 0.4), (101, 0.25)])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_a_median_is_nearly_flat_in_its_size(race, dtype, size, at_least):
    image = scene(2048, dtype)
    ours, usual = np.empty_like(image), np.empty_like(image)
    windows = np.lib.stride_tricks.sliding_window_view(
        image[-size - 15 :, -size - 15 :], (size,) * 2
    )
    inner = slice(-(size // 2) - 16, -(size // 2))
    race(
        lambda: gf.median(image, size, out=ours),
        {"gpufilt at 11": lambda: gf.median(image, 11, out=usual)},
        lambda result, _: within(0)(result[inner, inner], np.median(windows, axis=(2, 3))),
        at_least=at_least,
        rounds=3,
    )


@pytest.mark.parametrize("dtype", TYPES)
def test_maximum_of_a_disc_of_31(race, dtype):
    image = scene(2048, dtype)
    disc = (np.hypot(*np.mgrid[-15:16, -15:16]) <= 15.5).astype(np.uint8)
    ours, theirs = np.empty_like(image), np.empty_like(image)
    race(
        lambda: gf.maximum(image, footprint=disc, out=ours),
        {"OpenCV": lambda: cv2.dilate(image, disc, theirs)},
        within(0),
        at_least=3,
        rounds=3,
    )


@pytest.mark.parametrize("dtype", TYPES)
def test_maximum_31_by_31(race, dtype):
    image, square = scene(dtype=dtype), np.ones((31, 31), np.uint8)
    ours, theirs = np.empty_like(image), np.empty_like(image)
    race(
        lambda: gf.maximum(image, 31, out=ours),
        {"OpenCV": lambda: cv2.dilate(image, square, theirs)},
        within(0),
        at_least=1,
    )


@pytest.mark.parametrize("size", [7, 101, 301])
def test_maximum_of_other_sizes(race, size):
    image = scene()
    ours, usual = np.empty_like(image), np.empty_like(image)
    expected = cv2.dilate(image, np.ones((size, size), np.uint8))
    race(
        lambda: gf.maximum(image, size, out=ours),
        {"gpufilt at 31": lambda: gf.maximum(image, 31, out=usual)},
        lambda result, _: within(0)(result, expected),
    )


@pytest.mark.parametrize("window", ["square", "disc"])
def test_bilateral(race, window):
    """OpenCV's window is the disc, which has 113 of the square's 169 pixels."""
    image = scene()
    ours, theirs = np.empty_like(image), np.empty_like(image)
    race(
        lambda: gf.bilateral(image, 2, 30, window=window, mode="mirror", out=ours),
        {"OpenCV": lambda: cv2.bilateralFilter(image, 13, 30, 2, theirs)},
        within(1e-3 if window == "disc" else 1),
        at_least=1.3,
        rounds=5,
    )


@pytest.mark.parametrize("size", [71, 301])
def test_despeckle_of_other_sizes(race, size):
    image = scene()[:2048, :2048]
    ours, usual = np.empty_like(image), np.empty_like(image)
    mean, square = (ndimage.uniform_filter(image.astype(float) ** n, size) for n in (1, 2))
    expected = image + (mean - image) * np.minimum(mean**2 / (100 * (square - mean**2)), 1)
    race(
        lambda: gf.despeckle(image, 100, size=size, out=ours),
        {"gpufilt at 21": lambda: gf.despeckle(image, 100, size=21, out=usual)},
        lambda result, _: within(1e-2)(result, expected),
        at_least=0.5,
        rounds=5,
    )
