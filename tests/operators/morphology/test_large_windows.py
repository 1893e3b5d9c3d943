"""The methods for large windows, on images of several tiles, against sorting each window."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf


def disc(size):
    return np.hypot(*np.indices((size, size)) - size // 2) <= size / 2


def coast(shape, dtype):
    """A tilted plane with a cliff, a flat sea and noise, so that ranks both drift and jump."""
    y, x = np.indices(shape)[-2:]
    land = np.random.default_rng(0).normal(0, 6, shape) + y / 2 + x / 4
    return np.where(x + y % 23 < 30, -50, land).clip(-100, 100).astype(np.float32).astype(dtype)


def sorted_windows(image, footprint, **padding):
    """Return each pixel's window in ascending order, with NaN last, and its valid count."""
    widths = [(size // 2, (size - 1) // 2) for size in footprint.shape]
    padded = np.pad(image.astype(float), widths, **padding or {"mode": "symmetric"})
    windows = np.sort(sliding_window_view(padded, footprint.shape)[..., footprint])
    return windows, np.count_nonzero(~np.isnan(windows), axis=-1)


def ranked(image, rank, footprint, **padding):
    windows, valid = sorted_windows(image, footprint, **padding)
    ranks = ((rank + 0.5) * valid / footprint.sum()).astype(int)
    found = np.take_along_axis(windows, ranks[..., None], -1)[..., 0]
    return np.where(np.isnan(image) | (valid == 0), image, found)


def shape_for(backend):
    return (110, 135) if backend == "cpu" else (35, 38)


FOOTPRINTS = {
    "even": np.ones((10, 14), bool),
    "row": np.ones((1, 90), bool),
    "column": np.ones((91, 1), bool),
    "disc": disc(15),
    "ring": disc(15) & ~np.pad(disc(7), 4),
    "scattered": np.random.default_rng(0).random((13, 16)) < 0.7,
}
every_footprint = pytest.mark.parametrize("footprint", FOOTPRINTS.values(), ids=FOOTPRINTS)


@every_footprint
@pytest.mark.parametrize("has_holes", [False, True])
def test_ranks_and_extrema(backend, footprint, has_holes):
    image, cells = coast(shape_for(backend), np.float32), footprint.sum()
    if has_holes:
        image[5:25], image[15, 12], image[::7, ::5] = np.nan, 3, np.nan
    for rank in (0, cells // 3, cells - 1):
        assert_array_equal(
            gf.rank(image, rank, footprint=footprint), ranked(image, rank, footprint)
        )


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2"])
@pytest.mark.parametrize("cval", [9, 9.25, -40000, 70000, np.nan])
def test_a_border_value_is_sorted_among_integers(backend, dtype, cval):
    image, square = coast((9, 40), np.int16).astype(dtype), np.ones((11, 11), bool)
    expected = ranked(image, 60, square, mode="constant", constant_values=cval)
    result = gf.median(image, 11, mode="constant", cval=cval, dtype=np.float32)
    assert_array_equal(result, expected)


@pytest.mark.parametrize("side", [7, 9])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_a_median_by_networks_is_taken_again_near_a_hole(backend, side, dtype):
    image = coast((70, 135) if backend == "cpu" else (12, 135), float).round() + 200
    image[6, 62:65] = np.nan
    expected = np.nan_to_num(ranked(image, side * side // 2, np.ones((side, side), bool)))
    result = gf.median(np.nan_to_num(image).astype(dtype), side, nodata=0, out_nodata=0)
    assert_array_equal(result, expected)


@pytest.mark.parametrize("footprint", [np.ones((9, 12), bool), disc(13)], ids=["box", "disc"])
def test_a_trimmed_mean_ignores_an_undeclared_fill(backend, footprint):
    image = coast(shape_for(backend), np.float32)
    image[::9, ::8], image[20:23] = -3.4e38, np.nan
    windows, valid = sorted_windows(image, footprint)
    ranks, cut = np.arange(footprint.sum()), valid[..., None] // 4
    means = windows.mean(axis=-1, where=(ranks >= cut) & (ranks < valid[..., None] - cut))
    expected = np.where(np.isnan(image), image, means)
    assert_allclose(gf.trimmed_mean(image, footprint=footprint), expected, atol=1e-4)


@pytest.mark.parametrize("is_ball", [False, True])
def test_three_axes(backend, is_ball):
    image = coast((3, 50, 70) if backend == "cpu" else (2, 11, 19), np.float32)
    image[1, 4, 5] = np.nan
    footprint = np.stack([np.pad(disc(5), 1), disc(7), np.pad(disc(5), 1)]) | (not is_ball)
    for rank in (0, 40):
        result = gf.rank(image, rank, footprint=footprint, axes=(0, 1, 2))
        assert_array_equal(result, ranked(image, rank, footprint))


def test_a_median_of_more_cells_than_16_bits_can_count():
    image, side = coast((6, 20), np.uint16), 201
    padded = np.pad(image, side // 2, "wrap")
    expected = np.median(sliding_window_view(padded, (side, side)), axis=(2, 3))
    assert_array_equal(gf.median(image, side, mode="wrap", backend="cpu"), expected)


def test_the_maximum_of_a_disc_that_is_taken_in_pieces(backend):
    """A single bright pixel grows into the disc, and the hole beside it stays."""
    size = 701 if backend == "cpu" else 75
    image = np.ones((12, size), np.uint8)
    image[5, size // 2], image[6, 3] = 9, 0
    y, x = np.indices(image.shape)
    expected = np.where(np.hypot(y - 5, x - size // 2) <= (size - 4) / 2, 9, 1) * (image > 0)
    result = gf.maximum(image, footprint=disc(size - 4), mode="constant", cval=1, nodata=0)
    assert_array_equal(result, expected)


def test_the_extrema_of_a_wide_disc_equal_scipy(backend):
    image = np.random.default_rng(0).integers(0, 60000, (45, 70), np.uint16)
    expected = ndimage.minimum_filter(image, footprint=disc(41), mode="mirror")
    assert_array_equal(gf.minimum(image, footprint=disc(41), mode="mirror"), expected)
