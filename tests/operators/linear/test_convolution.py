"""The linear filters against SciPy, and against the faults that other libraries have had."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.core.image import MODES
from gpufilt.core.synthetic import synthetic_gaps, synthetic_image
from gpufilt.operators.linear.compiled import correlation, passes

PADDING = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge", "wrap": "wrap"}
few = settings(max_examples=25)


def noise(shape, seed=0, dtype=np.float64):
    return np.random.default_rng(seed).uniform(-1, 1, shape).astype(dtype)


def padded_correlation(image, mask, mode="reflect", cval=0):
    """Correlate after padding with NumPy, since SciPy's n-D borders fail for very large masks."""
    mask = np.reshape(mask, (1,) * (image.ndim - np.ndim(mask)) + np.shape(mask))
    how = {"mode": PADDING[mode]} if mode in PADDING else {"constant_values": cval}
    padded = np.pad(image.astype(float), [(size, size) for size in mask.shape], **how)
    return ndimage.correlate(padded, mask)[tuple(slice(size, -size) for size in mask.shape)]


def by_the_rule_for_missing_pixels(image, mask, mode):
    valid = np.isfinite(image)
    values = np.where(valid, image, 0)
    weight = padded_correlation(valid, abs(mask), mode)
    mean = padded_correlation(values, abs(mask), mode) / np.where(weight > 0, weight, 1)
    missing = padded_correlation(~valid, mask, mode, cval=1)
    result = padded_correlation(values, mask, mode) + np.where(weight > 0, mean, values) * missing
    return np.where(valid, result, np.nan)


@st.composite
def shapes(draw, longest):
    """Draw the shape of an image, and that of a mask over its last axes."""
    image = draw(st.lists(st.integers(1, longest), min_size=1, max_size=3))
    mask = draw(st.lists(st.integers(1, 7), min_size=1, max_size=len(image)))
    return tuple(image), tuple(mask)


def last(count):
    return tuple(range(-count, 0))


@few
@given(shapes(14), st.sampled_from(MODES), st.sampled_from([np.float32, np.float64]))
def test_any_mask_as_scipy(backend, both, mode, dtype):
    image, mask = noise(both[0], dtype=dtype), noise(both[1], 1)
    keywords = {"axes": last(mask.ndim), "mode": mode, "cval": 5}
    tolerance = 50 * np.finfo(dtype).eps * abs(mask).sum()
    expected = padded_correlation(image, mask, mode, 5)
    assert_allclose(gf.correlate(image, mask, **keywords), expected, atol=tolerance, rtol=0)
    if mode != "reflect":
        expected = ndimage.convolve(image.astype(float), mask, **keywords)
        assert_allclose(gf.convolve(image, mask, **keywords), expected, atol=tolerance, rtol=0)


@few
@given(st.lists(st.integers(1, 9), min_size=1, max_size=5), st.data(), st.sampled_from(MODES))
def test_smoothers_along_any_axes_as_scipy(backend, shape, data, mode):
    image, order = noise(shape), data.draw(st.permutations(range(len(shape))))
    axes = tuple(order[: data.draw(st.integers(1, len(shape)))])
    sigmas = [data.draw(st.sampled_from([0, 0.1, 0.7, 2.5])) for _ in axes]
    sizes = [data.draw(st.integers(1, 12)) for _ in axes]
    common = {"axes": axes, "mode": mode, "cval": 3}
    expected = ndimage.gaussian_filter(image, sigmas, **common)
    assert_allclose(gf.gaussian(image, sigmas, **common), expected, atol=1e-13)
    expected = ndimage.uniform_filter(image, sizes, **common)
    assert_allclose(gf.box(image, sizes, **common), expected, atol=1e-13)


@few
@given(shapes(14), st.sampled_from(MODES), st.booleans(), st.sampled_from([0.1, 0.8]))
def test_missing_pixels_follow_the_rule(backend, both, mode, is_separable, share):
    image = np.where(noise(both[0], 2) < 2 * share - 1, np.nan, noise(both[0]))
    mask = noise(both[1], 1)
    if is_separable:
        mask = np.prod(np.meshgrid(*(noise(n, n) for n in both[1]), indexing="ij"), axis=0)
    actual = gf.correlate(image, mask, axes=last(mask.ndim), mode=mode, cval=np.nan)
    assert_allclose(actual, by_the_rule_for_missing_pixels(image, mask, mode), atol=1e-11)


def test_the_composed_filters(backend):
    image = noise((30, 40))
    narrow, wide = (ndimage.gaussian_filter(image, sigma) for sigma in (1, 2))
    assert_allclose(gf.difference_of_gaussians(image, 1, 2), narrow - wide, atol=1e-13)
    assert_allclose(gf.unsharp(image, 2, amount=3), image + 3 * (image - wide), atol=1e-13)
    pascal = np.outer([1, 4, 6, 4, 1], [1, 3, 3, 1]) / 128
    assert_allclose(gf.binomial(image, (5, 4)), ndimage.correlate(image, pascal), atol=1e-13)


def test_a_separable_mask_is_noticed(machine):
    outer = np.outer(noise(7), noise(9, 1))
    for mask, kernel in ((outer, "separable_float"), (outer + 1e-3 * noise((7, 9)), "dense_float")):
        gf.correlate(noise((20, 20), dtype=np.float32), mask, backend="cuda")
        assert machine.launches[-1].kernel == kernel


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("mode", MODES)
def test_fused_and_split_launches_agree(backend, mode, monkeypatch):
    gappy = np.where(synthetic_gaps((1, 30, 40)), np.nan, synthetic_image((1, 30, 40)))
    calls = [
        {"image": image, "sigma": 1, "order": order, "mode": mode, "cval": cval}
        for image, cval in ((gappy, np.nan), (gappy, 5), (np.nan_to_num(gappy).astype(int), 5))
        for order in (0, (1, 0))
    ]
    fused = [gf.gaussian(**call) for call in calls]
    original, refused = passes.lay_out_separable, []

    def only_along_one_axis(limits, itemsize, image, taps, needs):
        if min(taps) == 1:
            return original(limits, itemsize, image, taps, needs)
        refused.append(taps)
        return None

    monkeypatch.setattr(passes, "lay_out_separable", only_along_one_axis)
    monkeypatch.setattr(correlation, "plan_passes", passes.plan_passes.__wrapped__)
    for call, expected in zip(calls, fused, strict=True):
        assert_allclose(gf.gaussian(**call), expected, atol=1e-11)
    assert len(refused) >= len(calls)


class TestNumbers:
    def test_one_nan_stays_one(self, backend):
        image = noise((70, 90))
        image[30, 40] = np.nan
        assert_array_equal(np.isnan(gf.box(image, 15)), np.isnan(image))

    def test_a_coast_keeps_its_value(self, backend):
        coast = np.tri(40, dtype=np.uint16) * 100
        assert_allclose(gf.gaussian(coast, 3, nodata=0)[coast > 0], 100, rtol=1e-6)

    @pytest.mark.parametrize("mode", MODES)
    def test_a_border_pixel_does_not_feel_a_distant_nan(self, backend, mode):
        image = noise((40, 40))
        expected = gf.gaussian(image, 1, mode=mode)[0]
        image[20, 20] = np.nan
        assert_allclose(gf.gaussian(image, 1, mode=mode)[0], expected, atol=1e-14)

    @pytest.mark.parametrize("stored", [-3.4028234663852886e38, -3.4e38])
    @pytest.mark.parametrize("nodata", [-3.4028234663852886e38, -3.4e38, -3.40282e38])
    def test_the_extreme_nodata_of_float32(self, backend, stored, nodata):
        image = np.array([[7, stored, 7]], np.float32)
        assert_allclose(gf.box(image, 3, nodata=nodata), [[7, np.nan, 7]], rtol=1e-6)

    def test_a_sharpened_dark_pixel_does_not_become_nodata(self, backend):
        image = np.array([[200, 200, 2, 200, 0]], np.uint8)
        assert gf.unsharp(image, 1, nodata=0, dtype=np.uint8)[0, [2, 4]].tolist() == [1, 0]

    def test_a_gradient_of_zero_is_still_valid_in_the_next_step(self, backend):
        flat = np.tri(12, dtype=np.uint8) * 50
        pipeline = gf.Pipeline().then(gf.gaussian, 1, order=(0, 1)).then(gf.box, 3)
        assert_allclose(pipeline(flat, nodata=0), np.where(flat, 0, np.nan), atol=1e-5)

    @pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int32, np.uint64])
    def test_white_stays_white(self, backend, dtype):
        white = np.full((20, 20), np.iinfo(dtype).max, dtype)
        result = gf.gaussian(white, 2.3, dtype=dtype)
        assert (white - result).max() <= (np.iinfo(dtype).max >> 48)

    def test_a_falling_ramp_of_unsigned_values(self, backend):
        ramp = np.tile(np.arange(200, 100, -5, dtype=np.uint8), (3, 1))
        assert_allclose(gf.gaussian(ramp, 1, order=(0, 1))[:, 4:-4], -5, rtol=1e-5)

    def test_fine_detail_on_a_large_offset(self, backend):
        detail = 0.01 * noise((30, 30))
        assert_allclose(
            gf.gaussian(1e7 + detail, 1) - 1e7, ndimage.gaussian_filter(detail, 1), atol=2e-8
        )

    def test_narrow_derivatives_are_exact_on_polynomials(self, backend):
        x = np.arange(-10.0, 11)
        polynomials = np.stack([x**0, x, x**2])
        for order, expected in ((1, [0 * x, x**0, 2 * x]), (2, [0 * x, 0 * x, 2 * x**0])):
            actual = gf.gaussian(polynomials, 0.6, order=order, axes=-1)
            assert_allclose(actual[:, 3:-3], np.array(expected)[:, 3:-3], atol=1e-12)

    def test_two_passes_at_a_constant_border_equal_the_mask_on_the_padded_image(self, backend):
        image, taps = noise((9, 11)), [[-1, 0, 1], [1, 2, 1]]
        actual = gf.correlate_separable(image, taps, mode="constant", cval=5)
        assert_allclose(
            actual, padded_correlation(image, np.outer(*taps), "constant", 5), atol=1e-13
        )

    @pytest.mark.parametrize("sigma", [0, 0.1])
    def test_no_smoothing(self, backend, sigma):
        assert_allclose(gf.gaussian(noise((9, 9)), sigma), noise((9, 9)), atol=1e-15)


@pytest.mark.parametrize("backend", ["cpu"], indirect=True)
class TestBands:
    """A CPU reads wide images in place and emits them in bands, before it knows of any hole."""

    @pytest.mark.parametrize("size", [1, 3, 4, 9, 11])
    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    def test_a_lone_hole_is_found_in_any_row(self, backend, size, dtype):
        mask = np.outer(noise(size) + 2, noise(5, 1) + 2)
        for row in range(20, 29):
            image = noise((50, 2200), dtype=dtype)
            image[row, 1100], image[49 - row, 400] = np.inf, np.nan
            expected = by_the_rule_for_missing_pixels(image, mask, "reflect")
            assert_allclose(gf.correlate(image, mask), expected, atol=1e-5 * mask.sum())

    @pytest.mark.parametrize("size", [3, 9])
    def test_a_lone_hole_is_found_above_a_tile(self, backend, size):
        """The last row of a band's sums does not reach the first rows of its window."""
        image = np.ones((280, 600), np.float32)
        for row in range(len(image)):
            image[row, 300] = np.nan
            assert_array_equal(np.isnan(gf.box(image, size)), np.isnan(image))
            image[row, 300] = 1

    def test_a_hole_below_bands_that_were_emitted(self, backend):
        image = (150 + 100 * noise((70, 300))).astype(np.uint8)
        image[60, 100:110] = 0
        gappy = np.where(image, image, np.nan)
        expected = by_the_rule_for_missing_pixels(gappy, np.full((3, 3), 1 / 9), "reflect")
        actual = gf.box(image, 3, nodata=0, dtype=np.uint8)
        assert_allclose(actual, np.nan_to_num(expected), atol=0.501)


class TestShapes:
    @pytest.mark.parametrize("mode", MODES)
    @pytest.mark.parametrize("shape", [(1, 1), (1, 6), (6, 1), (3, 4)])
    def test_a_mask_many_times_the_image(self, backend, shape, mode):
        image, mask = noise(shape), noise((20, 27), 1)
        expected = padded_correlation(image, mask, mode, 2)
        assert_allclose(gf.correlate(image, mask, mode=mode, cval=2), expected, atol=1e-11)

    @pytest.mark.parametrize(("sigma", "dtype"), [(30, np.float64), (250, np.float32)])
    def test_gaussians_too_wide_for_shared_memory(self, backend, sigma, dtype):
        image = 2 + noise((24, 40), dtype=dtype)
        expected = ndimage.gaussian_filter(image.astype(float), sigma)
        assert_allclose(gf.gaussian(image, sigma), expected, rtol=80 * np.finfo(dtype).eps)

    @pytest.mark.parametrize("backend", ["cpu", "numpy"], indirect=True)
    def test_three_million_by_two(self, backend):
        image = noise((3_000_000, 2), dtype=np.float32)
        assert_allclose(gf.box(image, 3), ndimage.uniform_filter(image, 3), atol=1e-6)

    def test_a_tall_image_is_one_row_of_blocks_on_a_gpu(self, machine):
        """A CUDA grid has at most 65,535 blocks along y, so tiles are numbered along x."""
        image = noise((3000, 2), dtype=np.float32)
        actual = gf.box(image, 3, backend="cuda")
        assert_allclose(actual, ndimage.uniform_filter(image, 3), atol=1e-6)
        assert machine.launches[-1].launch.grid[1:] == (1, 1)

    def test_more_than_two_to_the_31_elements(self):
        image = np.zeros((66_000, 32_768), np.uint8)  # pages that are only read take no memory
        image[-2, -3] = 90
        result = gf.box(image, 3, dtype=np.uint8, backend="cpu")
        assert_array_equal(result[-5:, -6:], ndimage.uniform_filter(image[-5:, -6:], 3))
        assert np.count_nonzero(result) == 9


@pytest.mark.parametrize("sigma", [2, 16])
def test_the_cpu_backend_keeps_no_temporary_of_the_size_of_the_image(sigma):
    image = noise((2048, 1024), dtype=np.float32)
    image[5, 5], out = np.nan, np.empty_like(image)
    tracemalloc.start()
    try:
        gf.gaussian(image, sigma, out=out, backend="cpu")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < image.nbytes / 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: gf.gaussian(a, 1e9), "sigma=1000000000.0 is out of range; it must be from 0 to"),
        (lambda a: gf.gaussian(a, -1), "sigma=-1 is out of range"),
        (lambda a: gf.gaussian(a, np.nan), "sigma=nan is not a finite number"),
        (lambda a: gf.gaussian(a, "2"), "sigma='2' is not a number"),
        (lambda a: gf.gaussian(a, (1, 2, 3)), "has 3 values, but 2 axes are filtered"),
        (lambda a: gf.gaussian(a, 1, axes=(0, 2)), r"axes=\(0, 2\) does not fit"),
        (lambda a: gf.gaussian(a, 1, axes=(1, -1)), "names an axis twice"),
        (lambda a: gf.gaussian(a[0], 1), "for a signal, give axes=-1"),
        (lambda a: gf.box(a, 2.5), "size=2.5 is not a whole number"),
        (lambda a: gf.correlate(a, [1, 2]), "must have 2 axes"),
        (lambda a: gf.correlate(a, [[1, np.inf]]), "must be finite"),
        (lambda a: gf.correlate(a, [[1, 2], [3]]), "rows of unequal length"),
        (lambda a: gf.correlate(a, np.eye(2), method="separable"), "outer product"),
        (lambda a: gf.difference_of_gaussians(a, 2, 1), "must not be more than wide=1"),
        (lambda a: gf.box(a.astype(str), 3), "image has dtype <U32"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(np.zeros((4, 4)))
