"""The optimiser itself, and the arguments that all designs share."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpufilt import design
from gpufilt.design.optimizer import fixed_point


def derivative_ansatz(h, f):
    theta = 2 * np.pi * f
    return 2j * ((0.5 - 2 * h[0]) * np.sin(theta) + h[0] * np.sin(2 * theta))


@pytest.mark.parametrize(
    ("options", "tap", "error"),
    [
        ({}, -0.128889, 3.588e-2),
        ({"norm": "max", "mirrored": True}, -0.137883, 3.26e-2),
        ({"denominator": 256}, -33 / 256, 3.588e-2),
    ],
)
def test_a_complex_ansatz(options, tap, error):
    best = design.optimize(derivative_ansatz, lambda f: 2j * np.pi * f, [7], **options)
    assert_allclose(best.parameters, [tap], atol=1e-5)
    assert best.error == pytest.approx(error, rel=0.01)


def test_a_nonlinear_ansatz_in_two_dimensions():
    def direction(b, fy, fx):
        y, x = 2 * np.pi * fy, 2 * np.pi * fx
        smooth_y, smooth_x = (1 - 2 * b[0] * (1 - np.cos(axis)) for axis in (y, x))
        return np.arctan2(np.sin(y) * smooth_x, np.sin(x) * smooth_y)

    best = design.optimize(direction, np.arctan2, [0.25], ndim=2)
    assert_allclose(best.parameters, [0.182962], atol=1e-5)


def test_the_maximum_norm_finds_the_chebyshev_polynomial():
    # On [-1, 1] the parabola closest to x³ is 3x/4, and it misses by 1/4.
    best = design.optimize(
        lambda h, f: np.polyval(h, 2 * f), lambda f: (2 * f) ** 3, [1, 1, 1], weight=0, norm="max"
    )
    assert_allclose([*best.parameters, best.error], [0, 0.75, 0, 0.25], atol=4e-3)


def test_the_maximum_norm_is_that_of_the_modulus():
    # The smallest circle around a quarter arc has the chord for its diameter.
    best = design.optimize(
        lambda h, f: h[0] + 1j * h[1],
        lambda f: np.exp(1j * (np.pi / 2 * f + 1)),
        [0, 0],
        weight=0,
        norm="max",
    )
    assert_allclose(best.parameters, np.array([np.cos(1), np.sin(1)]) / np.sqrt(2), atol=3e-3)
    assert best.error == pytest.approx(np.sqrt(0.5), abs=2e-3)


def test_a_step_out_of_the_domain_is_shortened():
    best = design.optimize(lambda h, f: np.log(h[0]), lambda f: -3, [1])
    assert_allclose(best.parameters, [np.exp(-3)])


@pytest.mark.parametrize("norm", ["l2", "max"])
def test_a_parameter_without_effect_stays_where_it_was(norm):
    best = design.optimize(lambda h, f: f, lambda f: 1, [3], norm=norm)
    assert_array_equal(best.parameters, [3])


@pytest.mark.parametrize("norm", ["l2", "max"])
@pytest.mark.parametrize("denominator", [16, 30, 64])
def test_branch_and_bound_equals_exhaustive_search(norm, denominator):
    theta = np.pi * (np.arange(512) + 0.5) / 512
    weight = np.cos(theta / 2) ** 4
    real = design.derivative(9, norm=norm).taps[6:]
    outer = np.round(real * denominator) + list(itertools.product(range(-6, 7), repeat=3))
    taps = np.column_stack([denominator / 2 - outer @ [2, 3, 4], outer]) / denominator
    deviations = 2 * taps @ np.sin(np.outer([1, 2, 3, 4], theta)) - theta
    order = 2 if norm == "l2" else np.inf
    errors = np.linalg.norm(weight * deviations, order, axis=1) / np.linalg.norm(weight, order)

    result = design.derivative(9, norm=norm, denominator=denominator)
    assert_array_equal(result.taps[5:], taps[errors.argmin()])
    assert result.error == pytest.approx(errors.min())


def test_a_search_that_reaches_its_limit_warns_and_keeps_the_gain(monkeypatch):
    monkeypatch.setattr(fixed_point, "WORK_LIMIT", 1_000_000)
    with pytest.warns(RuntimeWarning, match="stopped at its limit") as caught:
        result = design.derivative(63, denominator=256)
    assert caught[0].filename == __file__
    assert not np.any(result.taps * 256 % 1)
    assert result.taps @ np.arange(63) == 1


@pytest.mark.parametrize("family", [design.gradient, design.laplacian, design.second_derivatives])
def test_the_maximum_norm_moves_every_family(family):
    l2, minimax = family(5), family(5, norm="max")
    assert 1e-5 < np.abs(l2.smoother - minimax.smoother).max() < 0.05


def test_a_weight_counts_on_both_sides_of_zero():
    one_sided = design.derivative(7, weight=lambda f: np.cos(np.pi * f) ** 4 * (f < 0))
    assert_allclose(one_sided.taps, design.derivative(7).taps, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: design.gradient(10**9), ValueError, "size=1000000000 .* 2 to 13"),
        (lambda: design.gradient(5.0), TypeError, "size=5.0 is not an integer"),
        (lambda: design.gradient(5, ndim=4), ValueError, "ndim=4 .* 2 to 3"),
        (lambda: design.gradient(4, smoother_size=1), ValueError, "smoother_size must be even"),
        (lambda: design.gradient(5, norm="l1"), ValueError, "norm must be 'l2' or 'max'"),
        (lambda: design.gradient(5, denominator=255), ValueError, "denominator must be even"),
        (lambda: design.gradient(5, denominator=0), ValueError, "denominator=0 .* 16777216"),
        (lambda: design.gradient(5, weight=-1), ValueError, "weight=-1 .* 0 to 64"),
        (lambda: design.gradient(5, weight=np.ones((9, 9))), TypeError, "measure_weight"),
        (lambda: design.gradient(5, weight=lambda y, x: 0), ValueError, "0 at every frequency"),
        (lambda: design.gradient(5, weight=lambda y, x: x), ValueError, "not negative"),
        (lambda: design.gradient(5, weight=lambda y, x: [1, 2]), ValueError, "per frequency"),
        (lambda: design.derivative(33, recursive=True), ValueError, "2 to 31"),
        (lambda: design.hilbert(8), ValueError, "size=8 must be odd"),
        (lambda: design.interpolator(5, offset=0.7), ValueError, "offset .* -0.5 to 0.5"),
        (lambda: design.interpolator(4, offset=np.nan), ValueError, "offset .*=nan"),
        (lambda: design.continuous_interpolator(5), ValueError, "size must be even"),
        (lambda: design.continuous_interpolator(2).at(1.5), ValueError, "offset=1.5 .* 0 to 1"),
        (lambda: design.diffusion_stencil(np.inf), ValueError, "angle"),
        (lambda: design.optimize(np.add, 1, [0]), TypeError, "reference must be a function"),
        (lambda: design.optimize(np.add, np.abs, []), ValueError, "start must be"),
        (lambda: design.optimize(np.add, np.abs, [np.nan]), ValueError, "ansatz must be finite"),
        (lambda: design.optimize(np.add, lambda f: np.nan, [0]), ValueError, "reference must be"),
        (lambda: design.optimize(lambda h, f: f[1:], np.abs, [0]), ValueError, "per frequency"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
