"""Derivatives and quadrature filters against SciPy, OpenCV, polynomials and plane waves."""

import tracemalloc

import cv2
import numpy as np
import pytest
import skimage.filters
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

import gpufilt as gf
from gpufilt.design.builtin import GRADIENTS, SECOND_DERIVATIVES
from tests.support.waves import (
    NAMES,
    angle_between,
    correlate_around_planes,
    inner,
    noise,
    outer,
    phase,
)

# Scharr's table B.11, which is rounded to four digits.
PRINTED_5X5 = gf.design.Gradient(
    np.array([-21.27, -85.46, 0, 85.46, 21.27]) / 256,
    np.array([5.91, 61.77, 120.64, 61.77, 5.91]) / 256,
    6.7e-5,
)


@pytest.mark.parametrize(
    ("family", "degrees"),
    [
        ("central", 7.2),
        ("sobel", 3.2),
        ("central5", 2.5),
        ("scharr", 0.32),
        ("optimal3", 0.19),
        ("optimal5", 0.0066),
        (PRINTED_5X5, 0.0063),
    ],
)
def test_largest_angle_error_on_waves(backend, family, degrees):
    """The waves run at 22.5 degrees, with wavelengths down to 4 pixels."""
    angle = np.pi / 8
    phases = np.stack([phase((8, 8), angle, 2 / k) for k in np.linspace(0.02, 0.5, 25)])
    gy, gx = gf.gradient(np.sin(phases), family=family)
    errors = inner(angle_between(np.arctan2(gy, gx), angle), 2)
    assert errors[inner(abs(np.cos(phases)), 2) > 0.1].max() == pytest.approx(degrees, rel=0.03)


@pytest.mark.parametrize(("family", "degrees"), [("central", 3.2), ("optimal5", 0.024)])
def test_largest_angle_error_of_the_hessian(family, degrees):
    angle = np.pi / 8
    phases = np.stack([phase((5, 5), angle, 2 / k) for k in np.linspace(0.02, 0.5, 25)])
    waves = np.cos(phases - phases[:, 2:3, 2:3])
    yy, yx, xx = (part[:, 2, 2] for part in gf.hessian(waves, family=family))
    errors = angle_between(np.arctan2(-2 * yx, yy - xx) / 2, angle)
    assert errors.max() == pytest.approx(degrees, rel=0.03)


@pytest.mark.parametrize(("family", "share"), [("optimal5", 0.43), ("central5", 0.85)])
def test_share_of_the_slope_of_a_short_wave(family, share):
    slopes = gf.gradient(np.sin(phase((4, 4), 0, 4)), family=family, mode="wrap").x
    assert slopes.max() / (np.pi / 2) == pytest.approx(share, abs=0.005)


@pytest.mark.parametrize("family", NAMES)
@pytest.mark.parametrize("spacing", [(2, -0.5), (3, 2, -0.5)])
def test_quadratics_are_differentiated_exactly(backend, family, spacing):
    ndim = len(spacing)
    random = np.random.default_rng(0)
    slope, bend = random.normal(size=ndim), random.normal(size=(ndim, ndim))
    bend += bend.T
    at = np.moveaxis(np.indices((6, 7, 9)[-ndim:]), 0, -1) * spacing
    image = 5 + at @ slope + np.sum(at @ bend * at, axis=-1) / 2
    keywords = {"family": family, "spacing": spacing, "axes": range(ndim)}

    def check(results, expected):
        assert_allclose(inner(np.array(results) - expected, 2, ndim), 0, atol=1e-11)

    gradient = np.moveaxis(slope + at @ bend, -1, 0)
    check(gf.gradient(image, **keywords), gradient)
    check(gf.gradient_magnitude(image, **keywords), np.linalg.norm(gradient, axis=0))
    check(gf.hessian(image, **keywords), bend[np.triu_indices(ndim)].reshape(-1, *[1] * ndim))
    check(gf.laplace(image, **keywords), np.trace(bend))


def test_results_are_named_by_their_axes():
    volume = np.zeros((5, 5, 5))
    assert gf.gradient(volume)._fields == ("y", "x")
    assert gf.gradient(volume, axes=(0, 1, 2))._fields == ("z", "y", "x")
    assert gf.hessian(volume)._fields == ("yy", "yx", "xx")
    assert gf.hessian(volume, axes=(0, 1, 2))._fields == ("zz", "zy", "zx", "yy", "yx", "xx")


@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "wrap", "constant"])
@pytest.mark.parametrize("shape", [(9, 11), (4, 5, 6)])
def test_equals_scipy_on_the_padded_image(backend, mode, shape):
    image, ndim = noise(shape), len(shape)
    border, axes = {"mode": mode, "cval": 5}, range(len(shape))
    for axis, actual in enumerate(gf.gradient(image, family="sobel", axes=axes, **border)):
        mask = outer(*([-0.5, 0, 0.5] if a == axis else [0.25, 0.5, 0.25] for a in range(ndim)))
        assert_allclose(actual, ndimage.correlate(image, mask, **border), atol=1e-11)
    actual = gf.laplace(image, family="central", axes=axes, **border)
    assert_allclose(actual, ndimage.laplace(image, **border), atol=1e-11)


def test_equals_opencv_over_several_tiles(backend):
    image, border = noise((70, 270), dtype=np.float32), {"borderType": cv2.BORDER_REFLECT}
    slopes = (cv2.Scharr(image, -1, n, 1 - n, scale=1 / 32, **border) for n in range(2))
    assert_allclose(gf.gradient_magnitude(image, family="scharr"), np.hypot(*slopes), atol=1e-4)
    bends = [cv2.Sobel(image, -1, n, 2 - n, ksize=5, scale=1 / 64, **border) for n in range(3)]
    assert_allclose(gf.hessian(image, family="sobel"), bends, atol=1e-4)


def test_the_optimal_laplacian_is_the_designed_mask():
    image = noise((9, 11))
    expected = ndimage.correlate(image, np.asarray(gf.design.laplacian(5)))
    assert_allclose(gf.laplace(image), expected, atol=1e-4)


@pytest.mark.parametrize("shape", [(13, 18), (6, 7, 9)])
@pytest.mark.parametrize("missing", [0.1, 0.9])
def test_each_mask_obeys_the_rule_for_missing_pixels(backend, shape, missing):
    image, axes = noise(shape, missing), range(len(shape))
    for family in ("central", "optimal5"):
        design = GRADIENTS[family, len(shape)]
        for axis, actual in enumerate(gf.gradient(image, family=family, axes=axes)):
            mask = outer(*(design.derivative if a == axis else design.smoother for a in axes))
            assert_allclose(actual, correlate_around_planes(image, mask), atol=1e-10)
    design = SECOND_DERIVATIVES[5]
    mask = outer(*[design.smoother] * (len(shape) - 2), design.mixed, design.mixed)
    actual = gf.hessian(image, axes=axes).yx
    assert_allclose(actual, correlate_around_planes(image, mask), atol=1e-10)


@pytest.mark.parametrize("operator", [gf.gradient, gf.gradient_magnitude, gf.hessian, gf.laplace])
@pytest.mark.parametrize("axes", [(1, 2), (0, 1, 2)])
def test_a_flat_image_gives_exact_zeros(backend, operator, axes):
    assert not np.any(operator(np.full((3, 8, 9), 1234.567, np.float32), axes=axes))


def test_a_flat_coast_has_no_gradient_and_stays_valid_in_the_next_step(backend):
    coast = np.where(np.arange(16) < 9, 100, 0).astype(np.uint8) * np.ones((8, 1), np.uint8)
    result = gf.Pipeline().then(gf.gradient_magnitude).then(gf.box, 3)(coast, nodata=0)
    assert_allclose(result, np.where(coast, 0, np.nan), atol=1e-5)


def test_unsigned_data_on_a_falling_ramp(backend):
    ramp = np.tile(np.arange(200, 100, -10, dtype=np.uint8), (5, 1))
    assert_allclose(gf.gradient(ramp).x[:, 2:-2], -10, rtol=1e-6)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_detail_survives_a_large_offset(backend, missing):
    detail = noise((9, 12), missing) / 2e4
    for operator in (gf.gradient, gf.hessian):
        assert_allclose(operator(detail + 1e7), operator(detail), atol=2e-8)


@pytest.mark.parametrize("size", [2, 4, 7])
def test_a_designed_gradient_is_a_family(backend, size):
    design, image = gf.design.gradient(size), noise((11, 14), 0.1)
    mask = outer(design.derivative, design.smoother)
    sigma = max(np.sqrt(design.smoother @ (np.arange(size) - size // 2) ** 2), 1)
    expected = [correlate_around_planes(image, turned, sigma) for turned in (mask, mask.T)]
    assert_allclose(gf.gradient(image, family=design), expected, atol=1e-10)


@pytest.mark.parametrize("design", [gf.design.gradient, gf.design.derivative])
def test_an_even_design_gives_both_components_half_a_pixel_before(backend, design):
    y, x = np.indices((10, 11), float)
    image, family = y * x + x * x, design(4)
    expected = [x - 0.5, (y - 0.5) + 2 * (x - 0.5)]
    assert_allclose(inner(np.array(gf.gradient(image, family=family)) - expected, 2), 0, atol=1e-12)
    bends = inner(np.array(gf.hessian(image, family=family)), 3)
    assert_allclose(bends - np.reshape([0, 1, 2], (3, 1, 1)), 0, atol=1e-12)


def test_a_recursive_derivative_is_a_family_and_a_list_of_taps(backend):
    design, image = gf.design.derivative(5, recursive=True), noise((3, 150))
    passed = image
    for _ in range(2):
        passed = signal.lfilter([1 - design.pole], [1, -design.pole], passed)[:, ::-1]
    expected = ndimage.correlate1d(passed, design.taps)[:, 60:-60]
    for actual in (
        gf.gradient(image, family=design).x,
        gf.correlate_separable(image, [None, design]),
    ):
        assert_allclose(actual[:, 60:-60], expected, atol=1e-10)


def test_the_other_designs_are_families(backend):
    image = noise((11, 14))
    second, laplacian = gf.design.second_derivatives(7), gf.design.laplacian(4)
    hilbert = gf.design.hilbert(9)
    for actual, mask in (
        (gf.hessian(image, family=second).xx, outer(second.smoother, second.second)),
        (gf.laplace(image, family=laplacian), np.asarray(laplacian)),
        (gf.hilbert(image, family=hilbert), hilbert.taps[None]),
    ):
        assert_allclose(actual, ndimage.correlate(image, mask), atol=1e-10)


@pytest.mark.parametrize("derivative", [[-1, 1, 0], [-0.5, 0, 0.5]])
def test_taps_need_not_mirror_each_other(backend, derivative):
    design, image = gf.design.Gradient(derivative, [0.1, 0.6, 0.3], 0), noise((6, 7))
    expected = ndimage.correlate(image, outer(design.smoother, design.derivative))
    assert_allclose(gf.gradient(image, family=design).x, expected, atol=1e-11)


@pytest.mark.parametrize("axis", [0, 1])
def test_hilbert_turns_a_cosine_into_a_sine(backend, axis):
    phases = np.moveaxis(phase((3, 40), 0, 5), 1, axis)
    assert_allclose(gf.hilbert(np.cos(phases), axes=axis, mode="wrap"), np.sin(phases), atol=0.006)


def test_gabor_equals_scikit_image(backend):
    image = noise((15, 20))
    expected = skimage.filters.gabor(image, 0.2, theta=0.7, n_stds=8)
    assert_allclose(gf.gabor(image, 0.2, angle=0.7), expected, atol=2e-3)


@pytest.mark.parametrize("angle", [0, np.pi / 2, 2])
def test_gabor_recovers_amplitude_and_phase(angle):
    phases = phase((45, 45), angle, 6)
    real, imag = gf.gabor(10 * np.cos(phases), 1 / 6, angle=angle)
    assert_allclose(inner(real + 1j * imag - 5 * np.exp(1j * phases), 14), 0, atol=1e-3)


@pytest.mark.parametrize("axes", [(1, 2), (0, 1, 2)])
@pytest.mark.parametrize("operator", [gf.gradient, gf.gradient_magnitude, gf.hessian, gf.laplace])
def test_one_launch_on_a_gpu(machine, operator, axes):
    image = noise((3, 8, 9), 0.1, np.float32)
    with gf.use_backend("cuda"):
        machine.launches.clear()
        operator(image, axes=axes)
    assert len(machine.launches) == 1


def test_no_temporary_image_on_a_cpu():
    image = noise((512, 512), 0.001, np.float32)
    outs = [np.empty_like(image) for _ in range(3)]

    def peak(operator, *args, **keywords):
        operator(image, *args, **keywords, backend="cpu")  # fills the caches
        tracemalloc.start()
        try:
            operator(image, *args, **keywords, backend="cpu")
            return tracemalloc.get_traced_memory()[1] / image.nbytes
        finally:
            tracemalloc.stop()

    assert peak(gf.gradient_magnitude) > 1  # its result
    assert peak(gf.gradient_magnitude, out=outs[0]) < 0.1
    assert peak(gf.structure_tensor, 2, out=outs) < 0.1
    assert peak(gf.directional_derivative, image, order=2, sigma=2, out=outs[0]) < 0.1


def test_a_very_long_image():
    ramp = np.arange(3_000_000, dtype=np.float32)[:, None] * np.ones(2, np.float32)
    assert_array_equal(gf.gradient_magnitude(ramp, family="sobel", backend="cpu")[1:-1], 1)


@pytest.mark.parametrize(
    ("operator", "keywords", "error", "message"),
    [
        (
            gf.gradient,
            {"family": "prewitt"},
            ValueError,
            "family='prewitt' is not one of 'central'",
        ),
        (
            gf.gradient,
            {"family": [-1, 0, 1]},
            TypeError,
            r"family is \[-1, 0, 1\].*design.gradient",
        ),
        (
            gf.gradient,
            {"family": SECOND_DERIVATIVES[5]},
            TypeError,
            "is a second_derivatives design",
        ),
        (gf.gradient, {"spacing": 0}, ValueError, "spacing=0 is out of range"),
        (gf.gradient, {"spacing": (1, 2, 3)}, ValueError, "has 3 values, but 2 axes"),
        (gf.hessian, {"axes": -1}, ValueError, "hessian works on 2 or 3 axes, but `axes` names 1"),
        (gf.hilbert, {"family": "sobel"}, ValueError, "not one of 'optimal3', 'optimal7'"),
        (gf.gabor, {"frequency": 0.6}, ValueError, "frequency=0.6 is out of range"),
        (gf.gabor, {"frequency": 1e-9}, ValueError, "at frequency=1e-09, sigma="),
        (gf.gabor, {"frequency": 0.1, "sigma": 1e9}, ValueError, "sigma=1000000000.0 is out of"),
    ],
)
def test_bad_arguments_are_named(operator, keywords, error, message):
    with pytest.raises(error, match=message):
        operator(np.zeros((5, 5)), **keywords)
