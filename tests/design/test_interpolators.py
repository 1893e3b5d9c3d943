"""Interpolators, against Scharr 2000, tables B.7 to B.10 and section 7.2.3 (recomputed)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from gpufilt import design
from gpufilt.design.families.interpolators import interpolation_deviation
from gpufilt.design.optimizer.ansatz import lagrange
from gpufilt.design.optimizer.grid import make_grid

HALF = [
    (False, [0.525592], 7.42e-2),
    (False, [-0.091218, 0.586405], 1.67e-2),
    (False, [0.029147, -0.134939, 0.607224], 5.64e-3),
    (False, [-0.011875, 0.052896, -0.158688, 0.617119], 2.38e-3),
    (True, [0.5], 8.87e-2),
    (True, [-0.085602, 0.585602], 1.82e-2),
    (True, [0.027429, -0.133602, 0.606174], 5.93e-3),
    (True, [-0.011230, 0.052134, -0.157808, 0.616904], 2.46e-3),
]
THIRD = [
    (False, [0.696919, 0.348460], 6.57e-2),
    (False, [-0.089677, 0.768661, 0.384330, -0.071742], 1.46e-2),
    (False, [0.027186, -0.132156, 0.792934, 0.396467, -0.105725, 0.023788], 4.92e-3),
    (
        False,
        [-0.010835, 0.049251, -0.155139, 0.804426, 0.402213, -0.124111, 0.043094, -0.009850],
        2.07e-3,
    ),
    (True, [0.674230, 0.325770], 7.86e-2),
    (True, [-0.084761, 0.767959, 0.383628, -0.066826], 1.59e-2),
    (True, [0.025689, -0.130991, 0.792019, 0.395552, -0.104560, 0.022291], 5.17e-3),
    (
        True,
        [-0.010274, 0.048588, -0.154374, 0.804239, 0.402026, -0.123347, 0.042431, -0.009289],
        2.14e-3,
    ),
]


@pytest.mark.parametrize(("unit_gain", "half", "error"), HALF)
def test_half_way(unit_gain, half, error):
    result = design.interpolator(2 * len(half), unit_gain=unit_gain)
    assert_allclose(result.taps, half + half[::-1], atol=1e-5)
    assert result.error == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize(("unit_gain", "taps", "error"), THIRD)
def test_thirds(unit_gain, taps, error):
    one, two = (design.interpolator(len(taps), offset=n / 3, unit_gain=unit_gain) for n in (1, 2))
    assert_allclose([one.taps, two.taps[::-1]], [taps, taps], atol=1e-5)
    assert one.error == pytest.approx(error, rel=0.01)
    assert (one.taps.sum() == 1) == unit_gain


@pytest.mark.parametrize(
    ("offset", "integers"),
    [
        (1 / 2, [-22, 150, 150, -22]),
        (1 / 2, [7, -34, 155, 155, -34, 7]),
        (1 / 3, [-22, 197, 98, -17]),
        (1 / 3, [7, -35, 205, 99, -25, 5]),
    ],
)
def test_fixed_point(offset, integers):
    result = design.interpolator(len(integers), offset=offset, denominator=256)
    assert_array_equal(result.taps * 256, integers)


@pytest.mark.parametrize(
    ("size", "errors"),
    [
        (2, [0.0887, 0.0887, 0.0887]),
        (3, [0.0887, 0.0558, 0.0375]),
        (4, [0.1095, 0.0297, 0.0182]),
        (6, [0.151, 0.0143, 0.00593]),
        (8, [0.189, 0.0083, 0.00246]),
    ],
)
def test_half_way_beside_b_spline_and_lagrange(size, errors):
    distances = np.arange(size) - (size - 1) // 2 - 0.5
    spline = BSpline.basis_element(np.arange(size + 1) - size / 2)(distances)
    grid = make_grid(1)
    classical = [
        grid.error(interpolation_deviation(taps, 0.5, *grid.theta))
        for taps in (spline, lagrange(size, 0, size % 2 / 2))
    ]
    assert_allclose([*classical, design.interpolator(size).error], errors, rtol=0.01)


@pytest.mark.parametrize(("size", "offset"), [(19, -0.3), (19, 0), (20, 0.8), (20, 1)])
def test_the_offset_counts_from_the_middle_sample(size, offset):
    result = design.interpolator(size, offset=offset)
    samples = np.sin(0.9 * (np.arange(size) - (size - 1) // 2))
    assert result.taps @ samples == pytest.approx(np.sin(0.9 * offset), abs=3e-4)
    assert result.error < 2.46e-3 / 10


@pytest.mark.parametrize("size", [4, 6, 8])
@pytest.mark.parametrize(("degree", "tolerance"), [(5, 4e-5), (7, 2e-7)])
def test_polynomials_follow_the_best_taps(size, degree, tolerance):
    result = design.continuous_interpolator(size, degree=degree)
    for offset in np.linspace(0, 1, 41):
        best = design.interpolator(size, offset=offset)
        assert_allclose(result.at(offset), best.taps, rtol=0, atol=tolerance)
    assert result.error == pytest.approx(design.interpolator(size).error, rel=0.01)
    assert_array_equal([result.at(0), result.at(1)], np.eye(size)[size // 2 - 1 : size // 2 + 1])
    assert_array_equal(result.coefficients.sum(axis=1), [1] + [0] * degree)


def test_degree_one_is_linear_interpolation():
    assert_array_equal(design.continuous_interpolator(4, degree=1).at(0.25), [0, 0.75, 0.25, 0])
