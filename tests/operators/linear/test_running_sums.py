"""Wide masks take running sums, or are folded onto a small image. Both must equal direct sums."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.core.image import MODES
from gpufilt.core.taps import binomial_taps, box_taps, gaussian_taps
from gpufilt.operators.linear.compiled.running_sums import running_sums

SHAPE = (280, 331)
NOISE = np.random.default_rng(0).uniform(1, 2, SHAPE).astype(np.float32)
Y, X = np.indices(SHAPE)
SCENES = {
    "dark water beside bright land": np.where(X + Y / 3 < 120, 1e6, 1e-2) * NOISE,
    "a large offset": 1e6 + NOISE,
    "an undeclared fill": np.where((X < 90) & (Y < 40), -3.4e38, -NOISE),
    "one hot pixel": np.where((X == 150) & (Y == 100), 1e12, NOISE),
}
MASKS = {
    "gaussian 16": [gaussian_taps(16)] * 2,
    "gaussian 70": [gaussian_taps(70)] * 2,
    "wide along y": [gaussian_taps(30), gaussian_taps(1)],
    "x alone": [np.ones(1), gaussian_taps(25)],
    "even box": [box_taps(30), box_taps(200)],
    "lopsided": [np.exp(np.arange(150) / 40), np.arange(1.0, 200)],
}
on_the_cpu = pytest.mark.parametrize("backend", ["cpu"], indirect=True)


def direct(image, mask, **border):
    """Correlate in float64. A constant border needs taps that add up to 1."""
    for axis, taps in enumerate(mask):
        image = ndimage.correlate1d(image.astype(float), taps, axis, **border)
    return image


@pytest.mark.parametrize("itemsize", [4, 8])
def test_smooth_taps_cost_about_the_same_at_any_length(itemsize):
    for sigma, order in ((64, 0), (64, 1), (250, 2), (1000, 0)):
        sums = running_sums(gaussian_taps(sigma, order=order), itemsize)
        assert sums.multiplications < 14 * itemsize
    assert running_sums(box_taps(1001), itemsize).multiplications < 6


def test_other_taps_are_refused():
    notched = gaussian_taps(64)
    notched[401] *= 1.0001
    for taps in (
        notched,
        NOISE[0],
        1.0 * (np.arange(161) % 4 == 0),
        binomial_taps(301),
        np.zeros(300),
    ):
        assert running_sums(taps, 4) is None


@on_the_cpu
@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
@pytest.mark.parametrize("scene", SCENES.values(), ids=SCENES)
def test_each_pixel_is_as_precise_as_its_own_window(backend, scene, mask):
    image, mask = scene.astype(np.float32), [taps / taps.sum() for taps in mask]
    expected = direct(image, mask)
    assert_allclose(gf.correlate_separable(image, mask), expected, rtol=1e-5)
    assert_allclose(gf.correlate_separable(image.astype(float), mask), expected, rtol=1e-12)


@on_the_cpu
@pytest.mark.parametrize("name", ["gaussian 16", "even box"])
def test_a_huge_value_leaves_no_trace_beyond_its_window(backend, name):
    spoilt, mask = NOISE.copy(), MASKS[name]
    spoilt[140, 160] = -3.4e38
    is_changed = gf.correlate_separable(spoilt, mask) != gf.correlate_separable(NOISE, mask)
    assert_array_equal(is_changed, direct(spoilt < 0, mask) > 0)


@on_the_cpu
@pytest.mark.parametrize("order", [1, 2])
def test_a_wide_derivative_ignores_an_offset(backend, order):
    detail = np.round(8 * NOISE) + X // 4
    expected = direct(detail, [np.ones(1), gaussian_taps(20, order=order)])
    actual = gf.gaussian((1e6 + detail).astype(np.float32), (0, 20), order=(0, order))
    assert_allclose(actual, expected, atol=1e-5 * np.abs(expected).max())
    assert not gf.gaussian(np.full(SHAPE, 0.1, np.float32), 20, order=(order, 0))[:, 0].any()


@on_the_cpu
@pytest.mark.parametrize(
    "call",
    [
        lambda a, **how: gf.gaussian(a, 16, **how),
        lambda a, **how: gf.gaussian(a, 70, mode="constant", cval=np.nan, **how),
        lambda a, **how: gf.box(a, 41, **how),
        lambda a, **how: gf.unsharp(a, 14, **how),
        lambda a, **how: gf.gaussian(a[:120, :150], 13, order=(0, 1), **how),
        lambda a, **how: gf.correlate_separable(a, [None, gaussian_taps(16, order=1)], **how),
    ],
)
def test_holes_follow_their_rules(backend, call):
    image = np.where((Y % 70 < 12) & (X > 60), np.nan, NOISE + X / 50).astype(np.float32)
    image[100, 30] = np.inf
    expected = call(image.astype(float), backend="numpy")
    assert_allclose(call(image), expected, atol=1e-5 * np.nanmax(np.abs(expected)))


@on_the_cpu
def test_tiles_meet_without_a_seam(backend):
    image = np.tile(NOISE, (4, 4))
    assert_allclose(gf.box(image, 61), ndimage.uniform_filter(image.astype(float), 61), rtol=2e-6)
    pipeline = gf.Pipeline().then(gf.gaussian, 1).then(gf.box, 31).then(gf.gaussian, 1)
    apart = gf.gaussian(gf.box(gf.gaussian(image, 1), 31), 1)
    assert_allclose(pipeline(image), apart, rtol=2e-6)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shape", [(1, 2), (7, 32)])
def test_a_mask_much_wider_than_the_image(backend, shape, mode):
    image, border = NOISE[: shape[0], : shape[1]], {"mode": mode, "cval": 5}
    mask = [taps / taps.sum() for taps in MASKS["lopsided"]]
    actual = gf.correlate_separable(image, mask, **border)
    assert_allclose(actual, direct(image, mask, **border), rtol=1e-5)


@on_the_cpu
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("rows", "size"), [(280, 31), (280, 100), (135, 41), (40, 101)])
def test_borders_of_a_wide_box(backend, mode, rows, size):
    image, border = NOISE[:rows], {"mode": mode, "cval": 5}
    expected = direct(image, [box_taps(size)] * 2, **border)
    assert_allclose(gf.box(image, size, **border), expected, rtol=2e-6)


def test_the_tables_of_a_very_wide_mask_take_little_memory_to_make():
    taps = gaussian_taps(4000)
    tracemalloc.start()
    sums = running_sums(taps, 4)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert sums is not None
    assert peak < 100 * taps.nbytes


def test_one_axis_by_running_sums_and_one_by_transforms_around_holes():
    """The holes move the transform to float64, and the sums must follow."""
    random = np.random.default_rng(0)
    image, rough, box = random.random((700, 300), np.float32), random.random(601), np.ones(91)
    image[50:60, 100:120] = np.nan
    valid = np.isfinite(image)
    sums = [np.where(valid, image, 0.0), 1.0 * valid]
    for axis, taps in enumerate((rough, box)):
        sums = [ndimage.correlate1d(it, taps, axis, np.float64) for it in sums]
    expected = np.where(valid, sums[0] / sums[1], np.nan) * rough.sum() * box.sum()
    assert_allclose(gf.correlate_separable(image, [rough, box], backend="cpu"), expected, rtol=1e-5)
