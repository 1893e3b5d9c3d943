"""Warps, against SciPy, scikit-image and Scharr's tables."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import transform

import gpufilt as gf
from gpufilt.design import builtin
from tests.support.motion_scenes import texture

IMAGE = texture((19, 37))
ORDERS = {"nearest": 0, "linear": 1}
SCIPY_MODES = {"wrap": "grid-wrap", "constant": "grid-constant"}
OUTSIDE_IS_MISSING = {"mode": "constant", "cval": np.nan}


def shifts(size, shape=IMAGE.shape):
    return np.random.default_rng(0).uniform(-size, size, (2, *shape))


@pytest.mark.parametrize("interpolation", ORDERS)
@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "wrap", "constant"])
def test_warp_is_scipys_map_coordinates(backend, interpolation, mode):
    for dy, dx in shifts(1.5), shifts(100):
        expected = ndimage.map_coordinates(
            IMAGE,
            np.add(np.indices(IMAGE.shape), (dy, dx)),
            order=ORDERS[interpolation],
            mode=SCIPY_MODES.get(mode, mode),
            cval=5,
        )
        actual = gf.warp(IMAGE, dy, dx, interpolation=interpolation, mode=mode, cval=5)
        assert_allclose(actual, expected, rtol=1e-11)


@pytest.mark.parametrize("interpolation", ORDERS)
def test_affine_warp_is_scipys_affine_transform(backend, interpolation):
    matrix = np.array([[0.813, -0.571, 9.137], [0.592, 0.877, -4.419], [0, 0, 1]])
    expected = ndimage.affine_transform(IMAGE, matrix, order=ORDERS[interpolation], mode="reflect")
    for rows in matrix, matrix[:2]:
        assert_allclose(gf.affine_warp(IMAGE, rows, interpolation=interpolation), expected, 1e-11)


@pytest.mark.parametrize(
    ("interpolation", "half"),
    [
        ("optimal4", [-0.085602, 0.585602]),
        ("optimal6", [0.027429, -0.133602, 0.606174]),
        ("optimal8", [-0.011230, 0.052134, -0.157808, 0.616904]),
    ],
)
def test_half_way_the_taps_are_those_of_scharrs_table_b8(backend, interpolation, half):
    impulse = np.eye(1, 33, 16)
    response = gf.warp(impulse, 0, 0.5, interpolation=interpolation)[0]
    assert_allclose(response[16 - len(half) : 16 + len(half)], half + half[::-1], atol=1e-6)


@pytest.mark.parametrize("size", [4, 6, 8])
def test_any_offset_is_a_correlation_with_the_designed_taps(backend, size):
    design = builtin.INTERPOLATORS[size]
    expected = ndimage.correlate(IMAGE, np.outer(design.at(0.3), design.at(0.85)), origin=-1)
    assert_allclose(gf.warp(IMAGE, 0.3, 0.85, interpolation=f"optimal{size}"), expected, 1e-12)


def test_whole_shifts_move_valid_and_missing_pixels_unchanged(backend):
    image = np.float32(IMAGE)
    image[5:8, 20], image[12, 3] = np.nan, np.inf
    expected = np.roll(np.where(np.isinf(image), np.nan, image), (-2, 7), (0, 1))
    assert_array_equal(gf.warp(image, 2, -7, mode="wrap"), expected)


def test_a_coast_keeps_its_value_and_its_shape(backend):
    land = np.full(IMAGE.shape, 100, np.uint8)
    land[:, 20:] = 0
    dy, dx = shifts(3)
    result = gf.warp(land, dy, dx, nodata=0)
    assert_array_equal(np.isnan(result), gf.warp(land, dy, dx, interpolation="nearest") == 0)
    assert_allclose(result[~np.isnan(result)], 100, rtol=1e-6)


def test_the_outside_can_be_missing(backend):
    result = gf.warp(IMAGE, -1.6, 20.4, **OUTSIDE_IS_MISSING)
    y, x = np.indices(IMAGE.shape)
    assert_array_equal(np.isnan(result), (y < 2) | (x > 16))


@pytest.mark.parametrize("mode", ["reflect", "constant"])
def test_a_displacement_that_is_missing_or_absurd_gives_a_missing_result(backend, mode):
    dx = np.ma.zeros(IMAGE.shape)
    dx[3, :4], dx[4] = [np.nan, np.inf, 1e300, -1e18], np.ma.masked
    expected = IMAGE.copy()
    expected[3, :4] = expected[4] = np.nan
    assert_array_equal(gf.warp(IMAGE, 0, dx, mode=mode), expected)


def test_max_shift_is_a_limit(backend):
    dy, dx = shifts(3)
    expected = np.where(np.maximum(abs(dy), abs(dx)) > 2, np.nan, gf.warp(IMAGE, dy, dx))
    assert_allclose(gf.warp(IMAGE, dy, dx, max_shift=2), expected, 1e-12)


def test_max_shift_is_not_rounded_to_float32(backend):
    above = np.float32(0.1)
    dx = np.float32([[above, np.nextafter(above, np.float32(0))]])
    assert_array_equal(np.isnan(gf.warp(np.ones_like(dx), 0, dx, max_shift=0.1)), [[True, False]])


@pytest.mark.parametrize("mode", ["reflect", "constant"])
def test_an_absurd_matrix_gives_missing_results(backend, mode):
    for slope in 3e9, -1e16, 1e300, -1e308:
        result = gf.affine_warp(IMAGE, [[1, slope, 0], [0, 1, 0]], mode=mode)
        assert_array_equal(result[:, 0], IMAGE[:, 0])
        assert np.isnan(result[:, 1:]).all()


def test_half_way_the_nearest_pixel_is_the_next(backend):
    ramp = np.arange(8, dtype=np.float32)[None]
    dx = np.float32([[0.5, 0.49999997, -0.5, -0.50000006, -1e-30, 1.5, -1.5, 0]])
    assert_array_equal(gf.warp(ramp, 0, dx, interpolation="nearest"), [[1, 1, 2, 2, 4, 7, 5, 7]])


def test_nodata_is_the_images_and_not_the_displacements():
    still = np.zeros(IMAGE.shape)
    assert_array_equal(gf.warp(IMAGE, still, still, nodata=0), IMAGE)


def test_chunks_need_no_max_shift():
    dy, dx = shifts(30)
    chunked = gf.warp(da.from_array(IMAGE, chunks=8), da.from_array(dy, chunks=5), dx)
    assert_array_equal(chunked.compute(), gf.warp(IMAGE, dy, dx))


@pytest.mark.parametrize("backend", ["cpu", "numpy"], indirect=True)
def test_a_long_strip_keeps_hundredths_of_a_pixel(backend):
    saw = np.float32(np.arange(300_000) % 100)[None]
    is_ramp = saw < 99
    for result in (
        gf.warp(saw, 0, np.full_like(saw, 0.01), interpolation="linear"),
        gf.affine_warp(saw, [[1, 0, 0], [0, 1, 0.01]], interpolation="linear"),
        gf.warp(saw.T, 0.01, 0, interpolation="linear").T,
    ):
        assert_allclose(result[is_ramp], saw[is_ramp] + 0.01, atol=2e-5)


def test_detail_survives_a_large_offset_in_float64(backend):
    detail = IMAGE * 1e-4
    assert_allclose(gf.warp(1e7 + detail, 0.3, 0.6) - 1e7, gf.warp(detail, 0.3, 0.6), atol=1e-7)


def test_integers_that_cannot_mark_a_lost_pixel_are_refused():
    image = np.ones((5, 5), np.uint8)
    for call in (
        partial(gf.warp, image, 0, 2, **OUTSIDE_IS_MISSING),
        partial(gf.warp, image, 0, np.full((5, 5), np.nan)),
        partial(gf.affine_warp, image, [[1, 1e9, 0], [0, 1, 0]]),
    ):
        with pytest.raises(ValueError, match="out_nodata"):
            call(dtype=np.uint8)


def test_255_stays_255(backend):
    assert (gf.warp(np.full((9, 9), 255, np.uint8), 0.3, 0.6, dtype=np.uint8) == 255).all()


def test_a_quarter_turn_is_exact_and_a_plane_is_kept(backend):
    assert_array_equal(
        gf.affine_warp(IMAGE, [[0, 1, 0], [-1, 0, 36]], shape=(37, 19)), np.rot90(IMAGE)
    )
    plane = np.add.outer(10 * np.arange(4.0), np.arange(5))
    assert gf.warp(plane, 1.5, 2.25, shape=(1, 1), interpolation="linear") == 17.25


@pytest.mark.parametrize("interpolation", ORDERS)
@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_polynomial_warp_is_scikit_images_warp(backend, degree, interpolation):
    sizes = np.repeat(np.arange(degree + 1), np.arange(degree + 1) + 1)
    coefficients = np.random.default_rng(0).normal(size=(2, len(sizes))) * 4 / 40.0**sizes
    coefficients[:, 1:3] += np.eye(2)
    mapping = transform.PolynomialTransform(coefficients)
    expected = transform.warp(
        IMAGE,
        lambda xy: mapping(xy[:, ::-1])[:, ::-1],
        output_shape=(25, 30),
        order=ORDERS[interpolation],
        mode="symmetric",
    )
    actual = gf.polynomial_warp(IMAGE, coefficients, shape=(25, 30), interpolation=interpolation)
    assert_allclose(actual, expected, 1e-10)


@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "wrap", "constant"])
@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "f4"])
def test_each_way_that_a_cpu_reads_its_source(dtype, mode):
    """Few taps are read in place, and more from a box under the tile, if that is not too large."""
    image = np.rint(100 + 30 * texture((150, 90)) / texture((150, 90)).max()).astype(dtype)
    image[40:44, 30:60] = 0
    y, x = np.indices((70, 600), np.float32)
    smooth = np.where(x == 77, np.nan, 9 * np.sin(x / 40) - 3e38 * (y == 66))
    common = {"mode": mode, "cval": 7, "nodata": 0, "shape": y.shape, "dtype": np.float32}
    for name, interpolation, *arguments in (
        ("affine_warp", "optimal6", [[0.813, -0.571, 9.137], [0.592, 0.877, -400.419]]),
        ("affine_warp", "nearest", [[0.1, 0, 0], [0, 1.1, 0]]),
        ("affine_warp", "linear", [[9.1, 0.113, 0.01], [0.3, 7.713, 0.02]]),
        ("polynomial_warp", "linear", [[0.1, 1, -0.3, 0, 0, 5.1e-4], [0.2, 0, 1, 2.1e-3, 0, 0]]),
        ("warp", "nearest", smooth, smooth[::-1]),
        ("affine_warp", "linear", [[1, 0.001, -3.21], [0, 1, -100.7]]),
        ("affine_warp", "linear", [[0.9, 0.313, -20.1], [-0.2, 0.413, -60.2]]),
        ("warp", "linear", smooth, smooth[::-1] - 0.7 * x),
        ("warp", "optimal4", 0.3, smooth),
        ("warp", "linear", *np.float32(shifts(300, y.shape))),
    ):
        call = partial(getattr(gf, name), image, *arguments, interpolation=interpolation, **common)
        assert_allclose(call(backend="cpu"), call(backend="numpy"), 1e-5, 1e-4, err_msg=name)


@pytest.mark.parametrize("bend", [0, 1e-7])
def test_positions_stay_accurate_at_the_far_corner_of_a_large_scene(backend, bend):
    saw = np.broadcast_to(np.float32(np.arange(50_000) % 100), (50_000, 50_000))
    saw = saw if backend == "cpu" else saw[:1]
    coefficients = [[49_900, 0.8, -0.6, 0, 0, 0], [49_905.123, 0.6, 0.8, 0, 0, bend]]
    result = gf.polynomial_warp(saw, coefficients, shape=(40, 70), interpolation="linear")
    y, x = np.indices(result.shape)
    assert_allclose(result, 5.123 + 0.6 * y + 0.8 * x + bend * x**2, rtol=0, atol=2e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.warp(IMAGE, 0, 0, interpolation="cubic"), "'cubic' is not one of 'nearest'"),
        (lambda: gf.warp(IMAGE, np.nan, 0), "dy=nan is not a finite number"),
        (lambda: gf.warp(IMAGE, 0, None), "dx=None is not a number"),
        (lambda: gf.warp(IMAGE, 0, np.ones((4, 4))), r"dx has shape \(4, 4\)"),
        (lambda: gf.warp(IMAGE, 0, 0, max_shift=-1), "max_shift=-1 is out of range"),
        (lambda: gf.warp(IMAGE, 0, 0, axes=-1), "warp works on 2 axes"),
        (lambda: gf.warp(IMAGE, 0, IMAGE, shape=(4, 4)), r"not fit a result of shape \(4, 4\)"),
        (lambda: gf.warp(IMAGE, 0, 0, shape=5), "shape=5 is not a height and a width"),
        (lambda: gf.warp(IMAGE, 0, 0, shape=(0, 5)), "shape=0 is out of range"),
        (lambda: gf.warp(IMAGE[:0], 0, 0, shape=(4, 5)), "has no pixels to fill"),
        (lambda: gf.warp(IMAGE, 0, 0, shape=(4, 5), out=IMAGE), r"the result has \(4, 5\)"),
        (lambda: gf.warp(IMAGE, 0, 0, antialias=1), "antialias=1 is not True or False"),
        (lambda: gf.affine_warp(IMAGE, 1e9 * np.eye(2, 3), antialias=True), "shrinks by 1e.09"),
        (lambda: gf.polynomial_warp(IMAGE, np.ones((2, 4))), "one of 3, 6, 10, 15, 21 terms"),
        (lambda: gf.affine_warp(IMAGE, np.eye(2)), r"matrix has shape \(2, 2\)"),
        (lambda: gf.affine_warp(IMAGE, np.ones((3, 3))), r"an affine map has \(0, 0, 1\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
