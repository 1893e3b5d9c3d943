"""The structure tensor and the orientation, against SciPy, scikit-image and plane waves."""

import itertools
import math

import numpy as np
import pytest
import skimage.feature
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.core.image import MODES
from gpufilt.design.builtin import GRADIENTS
from gpufilt.operators.derivatives.compiled import layouts
from tests.support.waves import angle_between, inner, noise, phase

PADDING = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge", "wrap": "wrap"}


@pytest.fixture(params=["fused", "split window", "split gradient too"])
def launches(request, monkeypatch):
    """Runs the test on each way to launch a 2-D tensor."""
    fused = layouts.structure_tensor
    if request.param == "split window":
        monkeypatch.setattr(
            layouts, "structure_tensor", lambda *a: None if any(a[4]) else fused(*a)
        )
    if request.param == "split gradient too":
        monkeypatch.setattr(layouts, "structure_tensor", lambda *_: None)
        monkeypatch.setattr(layouts, "filter_bank", lambda *_: None)


def scipy_tensor(image, rho, sigma, mode):
    """Compute the tensor with SciPy. Only the image is extended, and no intermediate result."""
    options = {"constant_values": 5} if mode == "constant" else {}
    padded = ndimage.gaussian_filter(np.pad(image, 9, PADDING.get(mode, mode), **options), sigma)
    design, gradient = GRADIENTS["optimal5", image.ndim], []
    for axis in range(image.ndim):
        gradient.append(padded)
        for other in range(image.ndim):
            taps = design.derivative if other == axis else design.smoother
            gradient[-1] = ndimage.correlate1d(gradient[-1], taps, other)
    return [
        inner(ndimage.gaussian_filter(a * b, rho, radius=math.ceil(3 * rho)), 9, image.ndim)
        for a, b in itertools.combinations_with_replacement(gradient, 2)
    ]


@pytest.mark.parametrize("mode", [*PADDING, "constant"])
def test_equals_scipy_on_the_padded_image(backend, launches, mode):
    image = noise((9, 12))
    actual = gf.structure_tensor(image, 1.1, sigma=0.6, mode=mode, cval=5)
    assert_allclose(actual, scipy_tensor(image, 1.1, 0.6, mode), atol=1e-9)


@pytest.mark.parametrize("mode", ["reflect", "constant"])
def test_three_axes(backend, mode):
    volume = noise((3, 5, 6))
    actual = gf.structure_tensor(volume, 0.6, axes=(0, 1, 2), mode=mode, cval=5)
    assert actual._fields == ("zz", "zy", "zx", "yy", "yx", "xx")
    assert_allclose(actual, scipy_tensor(volume, 0.6, 0, mode), atol=1e-9)


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
def test_three_axes_with_missing_pixels(backend):
    volume, keywords = noise((3, 5, 6), 0.2, np.float32), {"rho": 0.3, "axes": (0, 1, 2)}
    expected = gf.structure_tensor(volume, **keywords, backend="numpy")
    assert_array_equal(np.isnan(expected.zx), np.isnan(volume))
    assert_allclose(gf.structure_tensor(volume, **keywords), expected, atol=1e-3)


def test_equals_scikit_image_over_several_tiles(backend):
    image = noise((70, 270), dtype=np.float32)
    theirs = np.divide(skimage.feature.structure_tensor(image, 0.6, order="rc"), 64)  # Sobel's gain
    ours = np.array(gf.structure_tensor(image, 0.6, family="sobel"))
    assert_allclose(inner(ours, 3), inner(theirs, 3), atol=0.01)


@pytest.mark.parametrize("family", ["optimal5", "central"])
def test_the_window_leaves_out_the_gradient_at_missing_pixels(backend, launches, family):
    image = noise((12, 15), 0.2)
    gy, gx = (np.pad(g, 5, "symmetric") for g in gf.gradient(image, family=family, backend="numpy"))
    for across in gy, gx.T:  # a mirror turns the slope across it round
        across[:5] *= -1
        across[-5:] *= -1
    valid = ndimage.gaussian_filter(1.0 - np.isnan(gy), 1, radius=3)
    sums = [ndimage.gaussian_filter(np.nan_to_num(p), 1, radius=3) for p in (gy**2, gy * gx, gx**2)]
    expected = inner(sums / valid, 5) + 0 * image
    assert_allclose(gf.structure_tensor(image, 1, family=family), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("family", "degrees"), [("sobel", 3.2), ("scharr", 0.32), ("optimal5", 0.0066)]
)
def test_largest_angle_error_on_waves(backend, family, degrees):
    waves = np.sin([phase((11, 11), np.pi / 8, 2 / k) for k in np.linspace(0.02, 0.5, 25)])
    angle, coherence, _ = gf.orientation(waves.astype(np.float32), 1, family=family)
    assert angle_between(angle[:, 5, 5], np.pi / 8).max() == pytest.approx(degrees, rel=0.03)
    assert_allclose(coherence[:, 5, 5], 1, atol=1e-5)


def test_orientation_is_the_eigensystem_of_the_tensor(backend, launches):
    image = noise((9, 12))
    yy, yx, xx = gf.structure_tensor(image, 1, backend="numpy")
    values, vectors = np.linalg.eigh(np.moveaxis([[yy, yx], [yx, xx]], (0, 1), (2, 3)))
    angle, coherence, energy = gf.orientation(image, 1)
    assert angle_between(angle, np.arctan2(vectors[..., 0, 1], vectors[..., 1, 1])).max() < 1e-9
    assert abs(angle).max() <= np.pi / 2
    assert_allclose(energy, values.sum(axis=-1))
    assert_allclose(coherence * energy, values[..., 1] - values[..., 0])


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_orientation_does_not_depend_on_the_grey_scale(backend, scale):
    image = noise((9, 12), dtype=np.float32)
    scaled, plain = gf.orientation(image * np.float32(scale), 1), gf.orientation(image, 1)
    assert angle_between(scaled.angle, plain.angle).max() < 0.01
    assert_allclose(scaled.coherence, plain.coherence, atol=1e-4)


def test_spacing_gives_the_direction_on_the_ground():
    y, x = np.indices((11, 11))
    angle, _, energy = gf.orientation(-30 * y + 10 * x, 1, spacing=(-30, 10))
    assert (angle[5, 5], energy[5, 5]) == pytest.approx((np.pi / 4, 2))


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("sigma", [0, 1])
def test_a_flat_image_gives_exact_zeros(backend, launches, missing, sigma):
    nothing = 0 * noise((9, 12), missing, np.float32)
    for result in gf.orientation(nothing + 1234.567, 1, sigma=sigma):
        assert_array_equal(result, nothing)


def test_detail_survives_a_large_offset(backend, launches):
    detail = noise((9, 12), 0.1) / 2e4
    assert_allclose(gf.orientation(detail + 1e7, 1), gf.orientation(detail, 1), atol=1e-4)


def test_a_gentle_slope_on_high_ground_keeps_its_direction(backend, launches):
    """It rises by two steps of float32 from one pixel to the next, so rounding shows."""
    ground = (8000 + np.indices((13, 24))[1] / 1024).astype(np.float32)
    ground[0, -1] = np.nan
    assert_allclose(gf.orientation(ground, 1).energy[5:8, 5:12], 1024.0**-2, rtol=0.2)


@pytest.mark.parametrize("axes", [(2, 3), (1, 2, 3)])
def test_pooling_takes_the_mean_of_the_bands_tensors(backend, launches, axes):
    stack = noise((2, 3, 5, 6))
    keywords = {"rho": 0.3, "family": "sobel", "axes": axes}
    apart = np.array(gf.structure_tensor(stack, **keywords, backend="numpy"))
    pooled = gf.structure_tensor(stack, **keywords, pool_bands=True)
    assert_allclose(pooled, apart.mean(axis=axes[0]), atol=1e-9)


def test_pooling_sees_an_edge_that_the_mean_of_the_bands_hides(backend):
    wave = np.sin(phase((15, 15), 0.4, 9))
    angle, coherence, _ = gf.orientation(np.stack([wave, -wave]), 1, pool_bands=True)
    assert angle_between(angle[7, 7], 0.4) < 0.01
    assert coherence[7, 7] == pytest.approx(1)


def test_pooling_leaves_out_a_band_where_it_is_missing(backend, launches):
    band = noise((9, 12), 0.1)
    pooled = gf.structure_tensor(np.stack([band * np.nan, band]), 1, pool_bands=True)
    assert_allclose(pooled, gf.structure_tensor(band, 1), atol=1e-9)
    assert_allclose(gf.structure_tensor(band, 1, pool_bands=True), pooled, atol=1e-9)


def test_rho_0_gives_the_products_of_a_designed_gradient(backend):
    image, design = noise((9, 12)), gf.design.gradient(4)
    gy, gx = gf.gradient(image, family=design)
    assert_allclose(
        gf.structure_tensor(image, 0, family=design), [gy**2, gy * gx, gx**2], atol=1e-9
    )


def test_a_window_far_larger_than_the_image(backend):
    image = noise((4, 6))
    gy, gx = gf.gradient(image, mode="wrap")
    yy, _, xx = gf.structure_tensor(image, 20, mode="wrap")
    assert_allclose(yy + xx, np.mean(gy**2 + gx**2), rtol=1e-3)


@pytest.mark.parametrize(("mode", "cval"), [*((mode, 5) for mode in MODES), ("constant", np.nan)])
@pytest.mark.parametrize("shape", [(7, 40), (1, 9), (3, 2, 5)])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_window_beyond_the_mirror_images_sees_the_extended_image(
    launches, mode, cval, shape, missing
):
    """The reference pads the image by the whole halo, where the kernels rely on its symmetry."""
    keywords = {"rho": 2.5, "sigma": 0.4, "mode": mode, "cval": cval, "axes": (*range(len(shape)),)}
    image = noise(shape, missing)
    expected = gf.structure_tensor(image, **keywords, backend="numpy")
    assert_allclose(gf.structure_tensor(image, **keywords, backend="cpu"), expected, atol=1e-8)


def test_a_gradient_between_the_pixels_is_not_taken_for_a_mirrored_one(launches):
    image, keywords = noise((9, 12)), {"rho": 2, "family": gf.design.gradient(4)}
    expected = gf.structure_tensor(image, **keywords, backend="numpy")
    assert_allclose(gf.structure_tensor(image, **keywords, backend="cpu"), expected, atol=1e-9)


@pytest.mark.parametrize("operator", [gf.structure_tensor, gf.orientation])
def test_rho_2_is_one_launch_on_a_gpu(machine, operator):
    with gf.use_backend("cuda"):
        machine.launches.clear()
        operator(noise((8, 9), 0.1, np.float32), 2)
    assert len(machine.launches) == 1


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"rho": -1}, ValueError, "rho=-1 is out of range"),
        ({"rho": 1e9}, ValueError, "rho=1000000000.0 is out of range"),
        ({"rho": 1, "sigma": (1, 2, 3)}, ValueError, "sigma=.* has 3 values"),
        ({"rho": 1, "pool_bands": "no"}, TypeError, "pool_bands='no' is not True or False"),
        ({"rho": 1, "axes": (0, 1, 2)}, ValueError, "orientation works on 2 axes"),
    ],
)
def test_bad_arguments_are_named(keywords, error, message):
    with pytest.raises(error, match=message):
        gf.orientation(np.zeros((5, 5, 5)), **keywords)
