"""Phase correlation against known shifts."""

from itertools import product

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from tests.support.motion_scenes import moved, texture


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


@pytest.fixture(scope="module")
def scene(data):
    with rasterio.open(data / "scenes" / "landsat7_everest_b4.tif") as file:
        return file.read(1).astype(float)


@pytest.mark.parametrize("trouble", ["none", "small", "blur", "noise", "nodata", "contrast"])
def test_shifts_of_a_scene(scene, trouble):
    scene = ndimage.gaussian_filter(scene[100:500, 100:500], 3 * (trouble == "blur"))
    side, spectrum = 64 if trouble == "small" else 251, np.fft.fft2(scene)
    for shift in side / 5 * noise(5, 2):
        shifted = np.fft.ifft2(ndimage.fourier_shift(spectrum, shift)).real
        reference, moving = (it[70 : 70 + side, 70 : 70 + side].copy() for it in (scene, shifted))
        if trouble == "noise":
            moving += 17 * noise(side, side)
        elif trouble == "contrast":
            moving = 1000 + 0.3 * moving
        elif trouble == "nodata":  # a collar that does not move
            collar = np.add.outer(np.arange(side), np.arange(side)) < 170
            reference[collar] = moving[collar] = -9999
        found = gf.phase_correlate(reference, moving, nodata=-9999)
        assert_allclose(found[:2], shift, rtol=0, atol=0.02)
        assert found.confidence > 0.3


@pytest.mark.parametrize("quarters", [(1, 2), (-7, 21), (30, -13)])
def test_shifts_between_aliased_images(scene, quarters):
    def sensed(y, x):
        return scene[y : y + 512, x : x + 512].reshape(128, 4, 128, 4).mean((1, 3))

    found = gf.phase_correlate(sensed(60, 60), sensed(60 - quarters[0], 60 - quarters[1]))
    assert_allclose(found[:2], np.divide(quarters, 4), rtol=0, atol=0.01)


def shifted_pair():
    field = ndimage.gaussian_filter(noise(60, 70), 1)
    moved = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(field), (3.3, -5.75))).real
    return field[:47, :53], moved[:47, :53].astype(np.float32)


def test_phase_correlate_on_each_backend(backend):
    reference, moving = shifted_pair()
    found = gf.phase_correlate(xr.DataArray(reference), np.ma.masked_greater(moving, 0.4))
    assert_allclose(found[:2], (3.3, -5.75), atol=0.02)
    assert_allclose(gf.phase_correlate(moving, moving), (0, 0, 1), atol=1e-6)


def test_device_arrays_are_correlated_on_their_device(machine):
    import cupy

    reference, moving = shifted_pair()
    found = gf.phase_correlate(cupy.asarray(reference), cupy.asarray(moving))
    assert_allclose(found, gf.phase_correlate(reference, moving, backend="numpy"), atol=1e-3)
    assert max(it.bytes for it in machine.copies if it.direction == "to host") <= 8 * 32 * 32
    with pytest.raises(ValueError, match="both be on the host, or on the same GPU"):
        gf.phase_correlate(cupy.asarray(reference), moving)


@pytest.mark.parametrize("backend", ["cpu", "numpy"], indirect=True)
def test_no_confidence_without_a_match(backend):
    assert gf.phase_correlate(noise(200, 200), noise(200, 200, seed=1)).confidence < 0.1
    for value in 0, 3.3, np.nan:
        found = gf.phase_correlate(np.full((20, 20), value), noise(20, 20))
        assert_array_equal(found, (np.nan, np.nan, 0))


def treacherous(kind):
    y, x = np.indices((256, 256))
    ground, wave = texture((256, 256)), 2 * np.pi * 42 / 256
    return {
        "rough": ground,
        "smooth": ndimage.gaussian_filter(1.0 * (ground > 128), 7, mode="wrap"),
        "plantation": np.cos(wave * y) + np.cos(wave * x) + ground / 2000,
        "rows": np.cos(wave * x),
        "coast": np.tanh(8 * np.sin(2 * np.pi * (2 * x + y) / 256)),
    }[kind]


@pytest.mark.parametrize("kind", ["rough", "smooth", "plantation", "rows", "coast"])
def test_a_confident_shift_is_right(kind):
    """Also with little overlap, and under another light."""
    scene, random, sure = treacherous(kind), np.random.default_rng(0), 0
    for side, reach, unevenness in product((32, 96), (0.15, 0.15, 0.75), (0, 0.3)):
        shift = random.uniform(-reach, reach, 2) * side
        light = 1 + unevenness * np.sin(np.arange(side) / 15)
        found = gf.phase_correlate(scene[:side, :side], light * moved(scene, *shift)[:side, :side])
        assert found.confidence <= 0.8 or np.hypot(*(found[:2] - shift)) < 1
        sure += found.confidence > 0.8
    assert sure >= {"rough": 8, "smooth": 2}.get(kind, 0)


def test_a_smooth_scene_is_not_matched_by_its_frame():
    scene = treacherous("smooth")
    found = gf.phase_correlate(scene[:160, :160], moved(scene, 7.3, -11.6)[:160, :160])
    assert_allclose(found[:2], (7.3, -11.6), atol=0.1)
    assert found.confidence > 0.8


def test_swapping_the_images_reverses_the_shift():
    reference, moving = shifted_pair()
    dy, dx, confidence = gf.phase_correlate(reference, moving)
    assert_allclose(gf.phase_correlate(moving, reference), (-dy, -dx, confidence), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: gf.phase_correlate(*[1e300 * noise(9, 9)] * 2), "their products overflow"),
        (lambda a: gf.phase_correlate(a, a[1:]), r"moving has shape \(8, 9\), but"),
        (lambda a: gf.phase_correlate(a[None], a), "reference has shape"),
        (lambda a: gf.phase_correlate(a, 1j * a), "moving has dtype complex128"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones((9, 9)))
