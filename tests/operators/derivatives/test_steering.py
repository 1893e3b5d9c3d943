"""Steerable filters against turned masks, polynomials and plane waves."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.polynomial.hermite_e import HermiteE
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, special

import gpufilt as gf
from tests.support.waves import angle_between, inner, noise, phase


def turned_gaussian_derivative(sigma, order, angle):
    y, x = np.mgrid[-16:17, -16:17] / sigma
    gaussian = np.exp(-(x * x + y * y) / 2) / (2 * np.pi * sigma**2)
    return HermiteE.basis(order)(x * np.cos(angle) + y * np.sin(angle)) * gaussian / sigma**order


def line(angle, half_width, shape=(49, 49)):
    """Draw a bar of contrast 100 through the centre, with slightly soft sides."""
    y, x = np.indices(shape) - shape[0] // 2
    across = y * np.cos(angle) - x * np.sin(angle)
    sides = special.ndtr((across + half_width) / 0.5), special.ndtr((across - half_width) / 0.5)
    return 100 * (sides[0] - sides[1])


@pytest.mark.parametrize("order", [1, 2, 3, 4, 8])
def test_steering_equals_filtering_with_the_turned_mask(backend, order):
    image, angles = noise((12, 15)), np.array([0.3, 2.0, -7.0])
    turned = [
        ndimage.correlate(np.pad(image, 16, "symmetric"), turned_gaussian_derivative(1.8, order, a))
        for a in angles
    ]
    turned, choice = inner(np.array(turned), 16), np.indices(image.shape).sum(axis=0) % 3
    basis = gf.steerable(image, order, sigma=1.8)
    for angle, expected in (angles[1], turned[1]), (angles[choice], np.choose(choice, turned)):
        for actual in (
            basis.at(angle),
            gf.directional_derivative(image, angle, order=order, sigma=1.8),
        ):
            assert_allclose(actual, expected, atol=2e-3 * abs(expected).max())


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("masks", [{}, {"sigma": 0.6}, {"family": "central"}])
def test_polynomials_are_differentiated_exactly(order, masks):
    y, x = np.indices((19, 19)) - 9.0
    angles = 0.4 * y - 0.7 * x
    actual = gf.directional_derivative((2 * y - x) ** order + 3, angles, order=order, **masks)
    expected = special.factorial(order) * (2 * np.sin(angles) - np.cos(angles)) ** order
    assert_allclose(inner(actual - expected, 8), 0, atol=1e-9)


def test_a_family_steers_the_gradient_and_the_hessian(backend):
    image, angles = noise((9, 12), 0.1), noise((9, 12))[::-1] / 30
    sine, cosine = np.sin(angles), np.cos(angles)
    (gy, gx), (yy, yx, xx) = gf.gradient(image), gf.hessian(image)
    assert_allclose(gf.directional_derivative(image, angles), sine * gy + cosine * gx, atol=1e-11)
    expected = sine**2 * yy + 2 * sine * cosine * yx + cosine**2 * xx
    assert_allclose(gf.directional_derivative(image, angles, order=2), expected, atol=1e-11)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_angle_beats_the_strongest(backend, order, dtype):
    image = noise((9, 12), 0.05, dtype)
    response, angle = gf.steerable(image, order, sigma=1).strongest()
    basis = gf.steerable(image, order, sigma=1, backend="numpy")
    scan = np.max([abs(basis.at(a)) for a in np.linspace(0, np.pi, 90)], axis=0)
    assert_allclose(response, basis.at(angle), atol=1e-4)
    assert_allclose(abs(response), scan, rtol=2e-3)
    assert_array_equal(np.isnan(angle), np.isnan(image))
    assert np.nanmax(abs(angle)) <= (np.pi if order % 2 else np.pi / 2) + 1e-6
    assert (np.nanmin(response) >= 0) == (order % 2 == 1)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_strongest_angle_is_the_wave_s(backend, order):
    wave = np.cos(phase((21, 21), 0.4, 7) + 0.3)
    response, angle = (inner(part, 8) for part in gf.steerable(wave, order).strongest())
    assert angle_between(angle, 0.4)[abs(response) > 0.01].max() < 0.05


def test_a_flat_image_gives_zeros(backend):
    flat = np.full((7, 9), 1234.567, np.float32)
    for order in (1, 2, 3, 4):
        assert not np.any(gf.steerable(flat, order, sigma=0.8).strongest())
    assert not np.any(gf.ridges(flat, sigmas=(0.8, 1)))
    assert not np.any(gf.oriented_energy(flat, 1, sigma=0.8))
    assert_array_equal(gf.oriented_smoothing(flat, 1), flat)


@pytest.mark.parametrize(
    "operator",
    [
        gf.directional_derivative,
        gf.oriented_energy,
        gf.oriented_smoothing,
        lambda image, angle: gf.steerable(image, 3).at(angle),
    ],
)
def test_a_missing_angle_is_a_missing_result(backend, operator):
    angles = noise((7, 9), 0.2)
    for given in angles, np.ma.masked_equal(np.nan_to_num(angles), 0):
        assert_array_equal(np.isnan(operator(noise((7, 9)), given)), np.isnan(angles))


def test_a_basis_gives_back_the_kind_of_array_that_went_in():
    image = np.nan_to_num(noise((2, 12, 14), 0.1)).astype(np.uint8)
    expected = gf.directional_derivative(image, 0.7, order=2, nodata=0, mode="wrap")
    for given in np.ma.array(image), xr.DataArray(image), da.from_array(image, chunks=(1, 5, 9)):
        basis = gf.steerable(given, 2, nodata=0, mode="wrap")
        assert type(basis.at(0.7)) is type(basis.strongest().angle) is type(given)
        assert_allclose(np.ma.filled(np.asanyarray(basis.at(0.7)), np.nan), expected, atol=1e-4)


def test_a_basis_stays_on_its_device(cupy):
    image = noise((8, 9))
    steered = gf.steerable(cupy.asarray(image), 7, sigma=1).at(cupy.asarray(image / 50))
    expected = gf.directional_derivative(image, image / 50, order=7, sigma=1, backend="numpy")
    assert_allclose(steered.get(), expected, atol=1e-9)


def test_a_basis_takes_axes_types_and_out():
    picture, out = noise((8, 9, 3), 0.1), np.empty((8, 9, 3), np.int16)
    basis = gf.steerable(picture, 1, axes=(0, 1))
    assert basis.at(0, out=out, out_nodata=-999) is out
    assert_array_equal(out, gf.gradient(picture, axes=(0, 1), dtype=np.int16, out_nodata=-999).x)
    with pytest.warns(UserWarning, match="colours last"):
        gf.steerable(picture, 1)


@pytest.mark.parametrize(("sigma", "dtype"), [(30, np.float64), (250, np.float32)])
def test_masks_too_long_for_a_tile(backend, sigma, dtype):
    image = noise((6, 7), 0.1, dtype)
    slopes = [gf.gaussian(image, sigma, order=order, mode="nearest") for order in ((1, 0), (0, 1))]
    actual = gf.directional_derivative(image, np.pi / 4, sigma=sigma, mode="nearest")
    assert_allclose(actual, sum(slopes) / np.sqrt(2), atol=1e-5 * np.nanmax(np.abs(slopes)))


@pytest.mark.parametrize("angle", [0, 0.4, 2])
def test_energy_hardly_depends_on_phase_and_peaks_across_the_stripes(backend, angle):
    wave = 10 * np.cos(phase((26, 26), angle, np.pi * np.sqrt(2) * 1.5))
    across, oblique, along = (
        inner(gf.oriented_energy(wave, angle + turn), 8) for turn in (0, np.pi / 4, np.pi / 2)
    )
    assert across.max() == pytest.approx(100, rel=0.01)
    assert across.min() == pytest.approx(86.6, rel=0.01)
    assert oblique.max() == pytest.approx(25, rel=0.01)
    assert along.max() < 1e-5


@pytest.mark.parametrize("angle", [0, 0.4, -1.1, np.pi / 2])
def test_ridges_give_the_strength_and_direction_of_a_line(backend, angle):
    strength, found = gf.ridges(line(angle, 3, (31, 31)), sigmas=(1, 3, 1.5))
    assert strength[15, 15] == pytest.approx(200 * np.exp(-0.5) / np.sqrt(2 * np.pi), rel=0.03)
    assert angle_between(found[15, 15], angle) < 0.01


def test_ridges_tell_dark_lines_from_bright_ones():
    road = line(0.4, 2)
    assert_allclose(gf.ridges(-road, dark=True), gf.ridges(road), atol=1e-9)
    assert gf.ridges(road, dark=True).strength[24, 24] < 0.05


def test_the_strongest_scale_wins(backend):
    image, sigmas = noise((12, 15), 0.05), (0.7, 1, 1.4)
    strengths, angles = np.swapaxes([gf.ridges(image, sigmas=sigma) for sigma in sigmas], 0, 1)
    best = np.argmax(strengths, axis=0)
    expected = np.choose(best, strengths), np.choose(best, angles)
    assert_array_equal(gf.ridges(image, sigmas=sigmas), expected)


@pytest.mark.parametrize("angle", [0, 0.4, 2])
def test_smoothing_spreads_a_point_along_the_angle(backend, angle):
    spread = gf.oriented_smoothing(np.pad([[1.0]], 8), angle, iterations=3)
    y, x = np.indices(spread.shape) - 8
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    assert spread.min() > -1e-15
    assert spread.sum() == pytest.approx(1)
    assert np.sum(spread * along**2) == pytest.approx(3 * 1.65, rel=0.01)
    assert np.sum(spread * across**2) == pytest.approx(3 * 0.55, rel=0.02)


def test_smoothing_is_normalised_convolution_with_the_designed_mask(backend):
    design, image = gf.design.steerable_smoothing(7), noise((10, 13), 0.2)
    mask = design.at(0.6)
    mask[3, 3] = design.isotropic.max()
    sums = [ndimage.correlate(part, mask) for part in (np.nan_to_num(image), 1.0 - np.isnan(image))]
    expected = sums[0] / sums[1] + 0 * image
    assert_allclose(gf.oriented_smoothing(image, 0.6, family=design), expected, rtol=1e-12)


def test_steering_at_an_angle_per_pixel_is_one_launch(machine):
    image = noise((8, 9), 0.1, np.float32)
    with gf.use_backend("cuda"):
        machine.launches.clear()
        gf.directional_derivative(image, image, order=2)
        gf.directional_derivative(image, image, order=2, sigma=1.5)
        gf.oriented_energy(image, image)
    assert len(machine.launches) == 3


@pytest.mark.parametrize(
    ("operator", "keywords", "error", "message"),
    [
        (gf.steerable, {"order": 0}, ValueError, "order=0 is out of range; it must be from 1 to 8"),
        (gf.steerable, {"order": 1, "sigma": 0}, ValueError, "sigma=0 is out of range"),
        (gf.steerable, {"order": 1, "sigma": 1, "family": "sobel"}, ValueError, "give no family"),
        (gf.steerable, {"order": 1, "mode": "edge"}, ValueError, "mode='edge' is not one of"),
        (gf.steerable, {"order": 1, "axes": 0}, ValueError, "steerable works on 2 axes"),
        (gf.directional_derivative, {"angle": np.nan}, ValueError, "angle=nan is not a finite"),
        (gf.directional_derivative, {"angle": "north"}, TypeError, "angle='north' is not a number"),
        (gf.directional_derivative, {"angle": np.ones((4, 4))}, ValueError, "angle has shape"),
        (gf.oriented_energy, {"angle": 0, "sigma": 1e9}, ValueError, "sigma=.* is out of range"),
        (gf.oriented_smoothing, {"angle": 0, "iterations": 0}, ValueError, "iterations=0 is out"),
        (gf.ridges, {"sigmas": []}, ValueError, "sigmas is empty"),
        (gf.ridges, {"dark": "yes"}, TypeError, "dark='yes' is not True or False"),
    ],
)
def test_bad_arguments_are_named(operator, keywords, error, message):
    with pytest.raises(error, match=message):
        operator(np.zeros((5, 5)), **keywords)


@pytest.mark.parametrize("sigma", [1e-3, 0.1, 0.2])
def test_energy_at_a_tiny_sigma_is_that_of_finite_differences(sigma):
    """On a ramp only the first derivative is left, which the odd filter holds."""
    energy = gf.oriented_energy(3.0 * np.indices((9, 9))[1], 0, sigma=sigma)
    assert energy[4, 4] == pytest.approx((np.e / 2 * 3 * sigma) ** 2 / np.pi, rel=1e-4)
