"""Warps that smooth where they shrink, against SciPy and against waves of known frequency."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from tests.support.cases import gappy_image
from tests.support.motion_scenes import texture

SHAPE = (12, 16)
Y, X = np.indices(SHAPE)


def rotation(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def by_matrix(image, matrix, **keywords):
    return gf.affine_warp(image, matrix, shape=SHAPE, **keywords)


def by_polynomial(image, matrix, **keywords):
    coefficients = np.c_[matrix[:, [2, 0, 1]], np.full((2, 3), 1e-12)]
    return gf.polynomial_warp(image, coefficients, shape=SHAPE, **keywords)


def by_displacements(image, matrix, **keywords):
    dy, dx = np.tensordot(matrix - np.eye(2, 3), [Y, X, np.ones(SHAPE)], 1)
    return gf.warp(image, dy, dx, shape=SHAPE, **keywords)


every_warp = pytest.mark.parametrize("warp", [by_matrix, by_polynomial, by_displacements])


def test_an_affine_map_is_scipys_gaussian_and_then_its_transform(backend):
    image, matrix = texture((50, 40)), np.c_[np.diag([4, 0.8]) @ rotation(25), [11.3, 4]]
    smooth = ndimage.gaussian_filter(image, (0.55 * 15**0.5, 0))
    expected = ndimage.affine_transform(smooth, matrix, None, SHAPE, order=1, mode="reflect")
    assert_allclose(
        by_matrix(image, matrix, antialias=True, interpolation="linear"), expected, 1e-7
    )


@every_warp
@pytest.mark.parametrize("factor", [2, 4, 10])
def test_furrows_become_their_mean(warp, factor):
    furrows, matrix = np.tile([0.0, 1], (40, 40)), factor * np.eye(2, 3)
    assert_allclose(warp(furrows, matrix, mode="wrap"), 0, atol=1e-6)
    assert_allclose(warp(furrows, matrix, mode="wrap", antialias=True), 0.5, atol=0.02)


@every_warp
@pytest.mark.parametrize("degrees", [0, 30, 45])
def test_only_the_direction_that_shrinks_is_smoothed(warp, degrees, backend):
    matrix = np.c_[rotation(degrees) @ np.diag([4, 1]), [35, 20]]
    along, across = np.tensordot(rotation(degrees).T, np.indices((100, 70)), 1)
    fine, kept = (np.sin(it, dtype=np.float32) for it in (1.7 * along, 0.5 * across))
    assert warp(fine, matrix).std() > 0.6
    assert_allclose(warp(fine + kept, matrix, antialias=True), warp(kept, matrix), atol=0.09)


@every_warp
def test_a_tilted_plane_stays_and_holes_do_not_grow(warp):
    matrix = np.c_[rotation(30) @ np.diag([3, 1.5]), [30.2, 15.1]]
    plane = np.add.outer(3 * np.arange(80.0), -2 * np.arange(70.0))
    smooth, sharp = (
        warp(plane, matrix, antialias=it, interpolation="linear") for it in (True, False)
    )
    assert_allclose(smooth, sharp, atol=1e-8)
    coast = np.where(plane > 60, 200, 0).astype(np.uint8)
    result = warp(coast, matrix, antialias=True, nodata=0)
    assert_array_equal(np.isnan(result), warp(coast, matrix, interpolation="nearest") == 0)
    assert 0.1 < np.isnan(result).mean() < 0.9
    assert_allclose(result[~np.isnan(result)], 200, 1e-6)


@every_warp
def test_classes_and_maps_that_do_not_shrink_are_left_alone(warp):
    image = texture((50, 50))
    for scale, interpolation in (3, "nearest"), (1.02, "optimal6"), (0.4, "linear"):
        matrix = np.c_[scale * rotation(20), [5, 5]]
        plain = warp(image, matrix, interpolation=interpolation)
        assert_allclose(
            warp(image, matrix, interpolation=interpolation, antialias=True), plain, 1e-12
        )


def test_a_polynomial_is_smoothed_only_where_it_shrinks():
    furrows = np.tile([0.0, 1], (4, 400))
    quadratic = [[0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0.005]]
    result = gf.polynomial_warp(furrows, quadratic, shape=(4, 250), antialias=True)
    assert_allclose(result[:, :13], gf.polynomial_warp(furrows, quadratic)[:, :13], atol=1e-12)
    assert_allclose(result[:, 110:], 0.5, atol=0.02)


def test_a_break_in_the_displacements_is_not_shrinking(backend):
    image, dx = texture(SHAPE), np.where(X > 7, 5.0, 0)
    assert_array_equal(gf.warp(image, 0, dx, antialias=True), gf.warp(image, 0, dx))


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
def test_backends_agree_on_displacements_with_holes(backend):
    dy, dx = np.where(X == 5, np.nan, 0.07 * Y**2), X + 2 * np.sin(Y)
    keywords = {"shape": SHAPE, "antialias": True, "mode": "constant", "cval": np.nan}
    actual, expected = (
        gf.warp(gappy_image(), dy, dx, **keywords, backend=it) for it in (backend, "numpy")
    )
    assert_allclose(actual, expected, 1e-5)
