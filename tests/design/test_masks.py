"""Masks for a response, a blur or a fit. The printed values are He's (1988)."""

import pickle

import numpy as np
import pytest
from numpy import cos, pi, sin
from numpy.testing import assert_allclose
from scipy import signal, special

from gpufilt import design
from gpufilt.design.masks.responses import check_mask

U = np.linspace(-0.5, 0.5, 21)


def assert_rows(mask, rows, tolerance):
    """Rows of a symmetric mask, from the centre outwards."""
    quadrant = np.atleast_2d(mask[tuple(slice(size // 2, None) for size in mask.shape)])
    for actual, expected in zip(quadrant, rows, strict=False):
        assert_allclose(actual[: len(expected)], expected, rtol=0, atol=tolerance)
    assert_allclose(mask, np.flip(mask), atol=1e-12)


@pytest.mark.parametrize(
    ("convolution", "expected"),
    [
        ([-1, 3, -1], 3 - 2 * cos(2 * pi * U)),
        ([-1, 0, 1], -2j * sin(2 * pi * U)),
        ([-0.5, 0, 1.5], cos(2 * pi * U) - 2j * sin(2 * pi * U)),
        ([0.5, 0.5], cos(pi * U)),
        ([-0.5, 0.5], -1j * sin(pi * U)),
        ([-0.5, 1.5], cos(pi * U) - 2j * sin(pi * U)),
        ([-0.2, 1.4, -0.2], 1.4 - 0.4 * cos(2 * pi * U)),
    ],
)
def test_transfer_functions(convolution, expected):
    assert_allclose(design.transfer_function(convolution[::-1])(U), expected, atol=1e-14)


@pytest.mark.parametrize("grid", [np.ix_(U, U), np.meshgrid(U, U), (U, 0.2)])
def test_transfer_functions_on_any_grid(grid):
    u, v = grid
    cross = design.transfer_function([[0, -1, 0], [-1, 5, -1], [0, -1, 0]])
    assert_allclose(cross(u, v), 5 - 2 * cos(2 * pi * u) - 2 * cos(2 * pi * v), atol=1e-14)
    step = pickle.loads(pickle.dumps(design.transfer_function([[-1, 1], [-1, 1]])))
    assert_allclose(step(u, v), 4j * cos(pi * u) * sin(pi * v), atol=1e-14)


@pytest.mark.parametrize("method", ["integral", "least_squares"])
@pytest.mark.parametrize("weight", [None, lambda fy, fx: 1 + fy**2 + 3 * abs(fx)])
def test_there_and_back_with_a_fractional_origin(method, weight):
    mask, origin = np.random.default_rng(0).normal(size=(4, 5)), (1.3, 2.75)
    response = design.transfer_function(mask, origin=origin)
    back = design.mask_from_response(response, (4, 5), method=method, weight=weight, origin=origin)
    assert_allclose(back, mask, atol=1e-12)


def test_a_weighted_fit_is_that_of_the_full_system():
    u = np.linspace(0, 0.5, 50)
    cosines = np.where(np.arange(4), 2, 1) * cos(2 * pi * np.outer(u, np.arange(4)))
    weight = np.exp(-8 * u**2)
    expected = np.linalg.lstsq(cosines * weight[:, None], weight / np.sinc(u))[0]
    mask = design.mask_from_response(
        lambda f: 1 / np.sinc(f), 7, ndim=1, weight=lambda f: np.exp(-8 * f**2)
    )
    assert_rows(mask, [expected], 1e-12)


def test_the_circular_aperture_without_unit_sum():
    def correction(fy, fx):
        angle = np.maximum(pi * np.hypot(fy, fx), 1e-9)
        return angle / (2 * special.j1(angle))

    rows = [1.256, -0.088, 0.027, -0.013, 0.008], [-0.088, 0.009, -0.003, 0.001, -0.001]
    assert_rows(design.mask_from_response(correction, 9), rows, 5e-4)


def test_masks_for_a_box_of_one_pixel():
    printed = [0.87265, 0.07563, -0.01673, 0.00729, -0.00407, 0.00259, -0.00180]
    assert_rows(design.mask_from_psf(lambda x: abs(x) < 0.5, 13, ndim=1), [printed], 1e-5)
    assert_rows(design.mask_from_response(np.sinc, 13, ndim=1, method="integral"), [printed], 1e-5)
    square = design.mask_from_psf(lambda y, x: (abs(y) < 0.5) & (abs(x) < 0.5), 7, unit_sum=True)
    assert_rows(square, [[0.751, 0.066, -0.015, 0.007], [0.066, 0.006, -0.001, 0.001]], 3e-3)


def test_a_psf_off_centre_stays_on_its_side():
    mask = design.mask_from_psf(lambda x: np.exp(-((x - 2) ** 2) / 8), 41, ndim=1)
    assert_allclose(mask, np.exp(-((np.arange(-20, 21) - 2) ** 2) / 8), atol=1e-8)


@pytest.mark.parametrize(
    ("radius", "degree", "falloff", "printed"),
    [
        (2, 2, 0, [0.49, 0.34, -0.09]),
        (3, 2, 0, [0.33, 0.29, 0.14, -0.10]),
        (5, 2, 0, [0.21, 0.20, 0.16, 0.10, 0.02, -0.08]),
        (4, 4, 0, [0.42, 0.31, 0.07, -0.13, 0.03]),
        (4, 6, 0, [0.62, 0.30, -0.15, 0.04, -0.01]),
        (3, 2, 1, [0.56, 0.23, 0.03, -0.04]),
        (3, 2, 5, [0.80, 0.11, 0.01, -0.01]),
        (3, 2, 20, [0.94, 0.04, 0, 0]),
    ],
)
def test_polynomial_smoothers(radius, degree, falloff, printed):
    mask = design.polynomial_smoother(2 * radius + 1, degree, ndim=1, falloff=falloff)
    assert_rows(mask, [printed], 0.005)


def test_polynomial_smoothers_in_two_dimensions():
    for arguments, falloff, rows in (
        ((5, 2), 0, [[0.236, 0.167, -0.042], [0.167, 0.118, -0.029]]),
        ((5, 0), 20 / 18, [[0.154, 0.073, 0.028], [0.073, 0.048, 0.023]]),
        ((3, 0), 20 / 8, [[0.356, 0.102], [0.102, 0.059]]),
    ):
        assert_rows(design.polynomial_smoother(*arguments, falloff=falloff), rows, 5e-4)
    expected = np.outer(signal.savgol_coeffs(7, 2), signal.savgol_coeffs(11, 4))
    assert_allclose(design.polynomial_smoother((7, 11), (3, 4)), expected, atol=1e-12)


def test_the_printed_inverse_mask():
    blur = [[0.025, 0.1, 0.025], [0.1, 0.5, 0.1], [0.025, 0.1, 0.025]]
    rows = [2.381, -0.472, 0.094, -0.018], [-0.472, 0.063, -0.007, 0]
    assert_rows(design.inverse_mask(blur, 7, unit_sum=True), rows, 5e-4)
    assert design.inverse_mask(blur, 7)[3, 3] == pytest.approx(2.3624, abs=1e-4)


@pytest.mark.parametrize("blur", [[0, 1, 0.5], [0, 0, 1, 0.5]])
def test_the_inverse_of_an_echo_is_a_geometric_series(blur):
    expected = np.concatenate((np.zeros(30), (-0.5) ** np.arange(31)))
    assert_allclose(design.inverse_mask(blur, 61), expected, atol=1e-8)


def test_the_predicted_error_of_interpolation():
    spectrum = np.array([50, 8 - 1j, 1 - 1.5j, 2 + 2.5j, 4, -5 - 3j, 0, 2.5, 0, 0, 0])
    samples = np.fft.irfft(20 * spectrum)
    errors = [design.interpolation_error(samples, t) for t in (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.9)]
    assert_allclose(
        errors, [0, 1.177575, 2.106430, 2.776911, 3.182025, 3.317537, 1.177575], atol=1e-6
    )


def test_the_predicted_error_is_the_measured_one():
    def scene(y, x):
        return cos(2 * pi * (3 * y / 16 + x / 20)) + 2 * sin(2 * pi * (y / 16 - 7 * x / 20))

    y, x = np.ogrid[:16, :20]
    rows = 0.8 * scene(y, x) + 0.2 * scene(y + 1, x)
    errors = 0.4 * rows + 0.6 * np.roll(rows, -1, 1) - scene(y + 0.2, x + 0.6)
    assert design.interpolation_error(scene(y, x), (0.2, 0.6)) == pytest.approx(errors.std())


@pytest.mark.parametrize("radius", [0.3, 0.8, 2.5, 4.2])
def test_defocus_is_a_finely_sampled_disc(radius):
    psf = design.defocus_psf(radius)
    side = len(psf)
    fine = (np.arange(side * 200) + 0.5) / 200 - side / 2
    disc = (np.hypot(*np.ix_(fine, fine)) < radius).reshape(side, 200, side, 200).mean((1, 3))
    assert_allclose(psf, disc / disc.sum(), atol=2e-4)
    assert psf.min() >= 0 < psf[0].sum()


def test_motion_runs_from_x_towards_y():
    assert_allclose(design.motion_psf(8.5), np.array([[0.75, *[1] * 7, 0.75]]) / 8.5)
    assert_allclose(design.motion_psf(3, angle=pi / 2), np.full((3, 1), 1 / 3))
    assert_allclose(design.motion_psf(3 * 2**0.5, angle=pi / 4), np.eye(3) / 3, atol=1e-9)
    assert_allclose(design.motion_psf(0), [[1]])


def test_a_gaussian_psf_has_its_variances():
    psf = design.gaussian_psf((1, 2))
    y, x = np.ogrid[-4:5, -8:9]
    assert_allclose([psf.sum(), (psf * y**2).sum(), (psf * x**2).sum()], [1, 1, 4], rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design.transfer_function([1, np.nan]), "mask must be finite"),
        (lambda: design.transfer_function([[1]])(0.1), "needs 2 frequencies"),
        (lambda: design.transfer_function([1], origin=(1, 2)), "origin must be one number or 1"),
        (lambda: design.mask_from_response(lambda fy, fx: fx, 5), "its own conjugate"),
        (lambda: design.mask_from_response(np.ones(3), 5), "response must be a function"),
        (lambda: design.mask_from_response(np.hypot, 10**9), "size=1000000000 .* 1 to 1001"),
        (lambda: design.mask_from_response(np.hypot, 5, method="x"), "method must be"),
        (lambda: design.mask_from_response(lambda f: 1j * f, 5, ndim=1, unit_sum=True), "not 0"),
        (lambda: design.mask_from_psf(lambda y, x: np.nan, 3), r"psf\(.*\) is nan"),
        (lambda: design.polynomial_smoother(4, 2), "size must be odd"),
        (lambda: design.polynomial_smoother(3, 3), "degree=3 is not an integer from 0 to 2"),
        (lambda: design.inverse_mask([0, 0], 3), "no inverse"),
        (lambda: design.inverse_mask([[1]], 101), "at most 4096 taps"),
        (lambda: design.interpolation_error([1, 2], 1.5), "offset=1.5 is out of range"),
        (lambda: design.defocus_psf(-1), "radius=-1 is out of range"),
        (lambda: design.motion_psf(1e9), "length=.* is out of range"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_masked_weight_counts_as_0():
    weights = np.ma.array([1.0, 2.0, 9.0], mask=[False, False, True])
    assert check_mask(weights, "mask").tolist() == [1, 2, 0]
