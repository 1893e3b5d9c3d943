"""Fits of maps to control points, against scikit-image and known maps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage.transform import PolynomialTransform, estimate_transform

import gpufilt as gf
from gpufilt.operators.geometry.fitting import fit_map
from tests.support.motion_scenes import texture

SIDE = 50_000


def bend(points, degree):
    """A map that leaves an affine one by tens of pixels for each further degree."""
    u, v = (2 * points / SIDE - 1).T
    parts = [(7 + 0 * u, -9 + 0 * v), (300 * v, 90 * v - 280 * u), (30 * u * v, 20 * u * u)]
    parts += [(15 * v**3, -12 * u * u * v), (9 * u**4, 8 * u * v**3), (7 * v**5, 6 * u**5)]
    return points + np.sum(parts[: degree + 1], axis=0).T


def scattered(count):
    return np.random.default_rng(count).uniform(0, SIDE, (count, 2))


def apply(coefficients, points):
    return PolynomialTransform(coefficients)(points)


def test_fit_affine_is_least_squares_at_map_coordinates():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 1000, (20, 2)) + np.array([4e6, 5e5])
    exact = points @ [[1.01, 0.02], [-0.03, 0.98]] + [7, -9]
    matrix = gf.fit_affine(points, exact)
    assert_allclose(matrix, estimate_transform("affine", points, exact).params, atol=1e-5)

    noisy = exact + rng.normal(size=exact.shape)
    matrix = gf.fit_affine(points, noisy)
    residuals = points @ matrix[:2, :2].T + matrix[:2, 2] - noisy
    assert_allclose(np.c_[points - points.mean(0), np.ones(20)].T @ residuals, 0, atol=1e-4)


def test_fit_affine_leaves_out_lost_points_and_registers():
    scene = texture((40, 40))
    points = np.array([(0, 0), (30, 0), (0, 30), (9, 9)], float)
    found = points + np.array([3, -2])
    found[3] = np.nan
    registered = gf.affine_warp(np.roll(scene, (3, -2), (0, 1)), gf.fit_affine(points, found))
    assert_allclose(registered[:-3, 2:], scene[:-3, 2:], 1e-9)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_a_polynomial_is_recovered_on_a_large_scene(degree, robust):
    points, others = scattered(60), scattered(200)
    coefficients = gf.fit_polynomial(points, bend(points, degree), degree, robust=robust)
    assert_allclose(apply(coefficients, others), bend(others, degree), rtol=0, atol=1e-7)


def test_fit_polynomial_is_scikit_images():
    points = scattered(40) / SIDE
    moved = points + 0.1 * points[:, ::-1] ** 2
    expected = estimate_transform("polynomial", points, moved, order=2).params
    assert_allclose(gf.fit_polynomial(points, moved), expected, atol=1e-9)


@pytest.mark.parametrize("fault", ["false", "sliding"])
@pytest.mark.parametrize(("degree", "count"), [(0, 40), (1, 60), (1, 20_000), (2, 500), (3, 900)])
def test_nearly_half_of_the_points_may_be_wrong(degree, count, fault):
    rng = np.random.default_rng(1)
    points = scattered(count)
    moved = bend(points, degree) + rng.normal(0, 0.05, points.shape)
    rank = rng.permutation(count) if fault == "false" else points[:, 0].argsort().argsort()
    is_wrong = rank < 0.45 * count
    moved[is_wrong] += rng.uniform(2, 500, (is_wrong.sum(), 2)) if fault == "false" else (40, 60)
    fit = fit_map(points, moved, degree, robust=True)
    assert not fit.inliers[is_wrong].any()
    assert fit.inliers[~is_wrong].mean() > 0.95
    good = points[~is_wrong]
    assert_allclose(apply(fit.coefficients, good), bend(good, degree), rtol=0, atol=0.06)
    misses = (apply(fit.coefficients, points) - moved)[fit.inliers]
    assert fit.residual == pytest.approx(np.linalg.norm(misses) / len(misses) ** 0.5)


def test_a_robust_fit_is_repeatable_and_drops_one_false_point_of_five():
    points = np.array([(0, 0), (10, 0), (0, 10), (10, 10), (3, 6)])
    expected = np.array([[2, -0.5, 5], [1, 3, 7], [0, 0, 1]])
    moved = points @ expected[:2, :2].T + expected[:2, 2]
    moved[1] += 20
    matrix = gf.fit_affine(points, moved, robust=True)
    assert_allclose(matrix, expected, atol=1e-12)
    assert_array_equal(gf.fit_affine(points, moved, robust=True), matrix)


def test_a_weight_counts_as_a_repeated_point():
    points = scattered(12)
    moved, repeats = bend(points, 3), np.arange(12) % 4
    fit = fit_map(points, moved, 1, weights=repeats)
    expected = gf.fit_polynomial(points.repeat(repeats, 0), moved.repeat(repeats, 0), 1)
    assert_allclose(fit.coefficients, expected, rtol=1e-9)
    assert_array_equal(fit.inliers, repeats > 0)


LINE = [(0, 0), (1, 2), (2, 4), (3, 6)]
TWO_ROWS = np.argwhere(np.ones((2, 9)))
FAR = 4e6 + scattered(50) / 500


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.fit_affine(LINE, LINE), "lie on one line"),
        (lambda: gf.fit_affine(LINE[:2], LINE[:2]), "2 finite pairs"),
        (lambda: gf.fit_affine(LINE, LINE[:3]), "4 positions, but moved has 3"),
        (lambda: gf.fit_affine([1, 2], LINE), r"points has shape \(2,\)"),
        (lambda: gf.fit_affine(LINE, "far"), "moved='far' is not an array of numbers"),
        (lambda: gf.fit_affine(LINE, LINE, robust=True), "lie on one line"),
        (lambda: gf.fit_affine(LINE, LINE, robust="yes"), "robust='yes' is not True or False"),
        (lambda: gf.fit_polynomial(LINE, LINE), "4 finite pairs; a map of degree 2 needs 6"),
        (lambda: gf.fit_polynomial(LINE, LINE, 6), "degree=6 is out of range"),
        (lambda: gf.fit_polynomial(TWO_ROWS, TWO_ROWS), "lie on one curve of degree 2"),
        (lambda: gf.fit_polynomial(FAR, np.sin(FAR), 5), "too far from the origin"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
