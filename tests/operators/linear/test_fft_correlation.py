"""method="fft" and "auto": the method changes a result by rounding only."""

import multiprocessing
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

import gpufilt as gf
from gpufilt.backends.cpu import backend as cpu
from gpufilt.backends.fft import fast_length
from gpufilt.backends.threads import limit_threads
from gpufilt.operators.linear.compiled import costs, fft_blocks, passes
from tests.support.cases import gappy_image, valid_image

MODES = ["reflect", "mirror", "nearest", "wrap", "constant"]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


def assert_same(actual, expected, tolerance=1e-5):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.nanmax(abs(expected)))


def in_float64(image, mask, **keywords):
    return gf.correlate(image.astype(float), mask, method="direct", backend="cpu", **keywords)


@pytest.fixture(params=["blocks", "tiles"])
def small_blocks(request, monkeypatch):
    """Shrink the blocks, so that a small image has seams and a last batch that is not full."""

    def plan(limits, shape, window, mode):
        lengths = tuple(fast_length(size + 14) for size in window)
        return costs.BlockPlan(
            0, lengths, tuple(a - b + 1 for a, b in zip(lengths, window, strict=True))
        )

    def plan_tiles(limits, shape, window, mode):
        is_wanted = request.param == "tiles" and len(window) == 2
        return plan(limits, shape, window, mode) if is_wanted else None

    if request.param == "tiles" and request.getfixturevalue("backend") != "cpu":
        pytest.skip("only the cpu backend has this way")
    monkeypatch.setattr(costs, "plan_blocks", plan)
    monkeypatch.setattr(costs, "plan_tiles", plan_tiles)
    monkeypatch.setattr(fft_blocks, "_BATCH_ON_CPU", 1100)
    monkeypatch.setattr(fft_blocks, "_BATCH_ON_GPU", 1100)


@pytest.fixture
def lines_by_transform(monkeypatch, small_blocks):
    monkeypatch.setattr(costs, "line_pays", lambda limits, shape, taps, missing: taps > 4)
    passes.plan_passes.cache_clear()
    yield
    passes.plan_passes.cache_clear()


@pytest.mark.parametrize("mode", MODES)
def test_borders_and_seams_are_scipys(backend, small_blocks, mode):
    image, mask = valid_image((3, 23, 37), np.uint8), noise(6, 9)
    for ours, theirs in (gf.correlate, ndimage.correlate), (gf.convolve, ndimage.convolve):
        expected = theirs(image.astype(float), mask[None], mode=mode, cval=7)
        assert_same(ours(image, mask, method="fft", mode=mode, cval=7), expected)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((50,), (0,)), ((20, 3), (0,)), ((6, 9, 20), (0, 1, 2)), ((2, 18, 3, 5), (3, 1, 2))],
)
def test_one_axis_and_three(backend, small_blocks, shape, axes):
    image, mask = noise(*shape), noise(*[4, 3, 5][: len(axes)])
    for _ in range(2):
        actual = gf.correlate(image, mask, method="fft", axes=axes)
        assert_same(actual, in_float64(image, mask, axes=axes), 1e-12)
        image.flat[7] = np.nan


def bell(radius, sigma):
    y, x = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    return np.exp(-(y**2 + x**2) / 2 / sigma**2)


MASKS = {
    "signed": noise(15, 15),
    "a centre of 1e-7": np.where(bell(7, 1) == 1, 2e-5, 1),
    "no centre": np.where(bell(7, 1) == 1, 0, 1.0),
    "tails of 1e-21 and no centre": np.where(bell(7, 1) == 1, 0, bell(7, 1)),
}


@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
def test_lone_pixels_beside_bright_land(backend, mask):
    image = np.full((30, 60), np.nan, np.float32)
    image[:, :15] = 60000
    image[8, 30], image[15, 45], image[22, 52] = 3, 5, 11  # the last two just see each other
    actual, expected = gf.correlate(image, mask, method="fft"), in_float64(image, mask)
    assert_same(actual, expected)
    assert_allclose(actual[:, 25:], expected[:, 25:], rtol=1e-4)


def test_one_nan_in_a_large_image_stays_one():
    image, mask = valid_image((1, 701, 907))[0], noise(21, 21)
    plain = gf.correlate(image, mask, method="fft")
    image[300, 400] = np.nan
    gappy = gf.correlate(image, mask, method="fft")
    assert_array_equal(np.isnan(gappy), np.isnan(image))
    assert_same(gappy, in_float64(image, mask))
    assert_same(gappy[:280], plain[:280])


@pytest.mark.parametrize("trouble", [np.nan, 1e9, -3.4e38])
def test_a_block_with_a_hole_or_an_outlier_between_plain_ones(backend, small_blocks, trouble):
    image, mask = 100 + noise(1, 20, 110).astype(np.float32), noise(4, 5)
    image[0, 9, 58] = trouble
    assert_allclose(
        gf.correlate(image, mask, method="fft"),
        in_float64(image, mask).clip(-3.4028e38, 3.4028e38),
        1e-4,
        1e-3,
    )


def test_detail_on_a_large_offset_survives(backend):
    detail, mask = 0.01 * noise(20, 30), bell(5, 2) / bell(5, 2).sum()
    actual = gf.correlate(1e7 + detail, mask, method="fft") - 1e7
    assert_allclose(actual, ndimage.correlate(detail, mask), atol=1e-7)


def test_a_constant_255_stays_255_and_huge_values_do_not_overflow(backend):
    mask = bell(5, 2) / bell(5, 2).sum()
    white = np.full((20, 30), 255, np.uint8)
    assert_array_equal(gf.correlate(white, mask, method="fft", dtype=np.uint8), white)
    assert_allclose(gf.correlate(white * np.float32(1e35), mask, method="fft"), 255e35, rtol=1e-5)


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize(
    "call",
    [
        lambda a, **k: gf.gaussian(a, 2, mode="constant", cval=5, **k),
        lambda a, **k: gf.gaussian(a, (2, 0), mode="constant", cval=np.nan, **k),
        lambda a, **k: gf.gaussian(a, (0.3, 2), order=(0, 1), mode="wrap", **k),
        lambda a, **k: gf.unsharp(a, 2, **k),
        lambda a, **k: gf.correlate_separable(a, [[1, 2, 0, 4, 5], [1, 3, 1e-12, 1, 1]], **k),
    ],
)
def test_separable_masks_line_by_line(backend, lines_by_transform, call):
    for image in (
        valid_image((2, 19, 26), np.uint8),
        valid_image((1, 9, 8)),
        gappy_image((1, 19, 26)),
    ):
        assert_same(call(image), call(image, backend="numpy"))


@pytest.mark.parametrize("backend", ["cpu", "numpy"], indirect=True)
@pytest.mark.parametrize(("sigma", "dtype"), [(30, np.float64), (250, np.float32)])
def test_very_wide_gaussians(backend, sigma, dtype):
    image = valid_image((1, 211, 307), dtype)[0]
    expected = ndimage.gaussian_filter(image.astype(float), sigma)
    assert_same(gf.gaussian(image, sigma), expected, 100 * np.finfo(dtype).eps)


def test_a_very_wide_gaussian_of_scattered_points():
    image = np.full((300, 1500), np.nan, np.float32)
    image[:, :50], image[150, 800], image[20, 1400] = 60000, 3, 5
    result = gf.gaussian(image, 60, backend="cpu")
    assert_allclose(result, image, rtol=1e-5)


def test_auto_takes_transforms_for_large_masks_only():
    limits, shape = cpu.get_cpu_backend().limits, (4096, 4096)
    dense = [costs.dense_pays(limits, shape, (size, size), "reflect", False) for size in (7, 31)]
    lines = [costs.line_pays(limits, shape, taps, False) for taps in (33, 801)]
    assert dense == lines == [False, True]


def test_prime_sizes_get_lengths_with_small_factors():
    for shape in (4093, 4099), (101, 10007):
        plan = costs.plan_blocks(cpu.get_cpu_backend().limits, shape, (65, 65), "wrap")
        for length in plan.lengths:
            assert 30**20 % length == 0


def test_blocks_need_no_full_size_spectrum_and_nothing_is_kept():
    image, mask = valid_image((1, 2500, 2500))[0], noise(33, 33)
    out = gf.correlate(image, mask, method="fft", backend="cpu")
    tracemalloc.start()
    with limit_threads(1):
        gf.correlate(image, mask, method="fft", backend="cpu", out=out)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < image.nbytes / 2
    assert kept < 100_000
    assert_same(out[16:116, 16:-16], signal.correlate(image[:132].astype(float), mask, "valid"))


def test_a_gpu_is_waited_for_once_and_pays_only_for_holes_that_are_there(machine, monkeypatch):
    monkeypatch.setattr(costs, "plan_blocks", lambda *_: costs.BlockPlan(0, (24, 32), (20, 28)))
    image, mask = valid_image((1, 30, 40))[0], noise(5, 5)
    for has_hole in False, True:
        image[7, 7] = np.nan if has_hole else 1
        on_device = sys.modules["cupy"].asarray(image)
        with gf.use_backend("cuda"):  # which first probes the GPU
            machine.launches.clear(), machine.copies.clear()
            result = gf.correlate(on_device, mask, method="fft")
        assert [copy.direction for copy in machine.copies].count("to host") == 1
        assert any(launch.kernel == "fft_join_double" for launch in machine.launches) == has_hole
        assert_same(result.get(), in_float64(image, mask))


def by_fft(seed):
    return gf.correlate(noise(300 + seed, 400), noise(9, 9), method="fft", backend="cpu")


def test_many_threads_at_once_and_a_forked_child():
    expected = [by_fft(seed) for seed in range(12)]
    with ThreadPoolExecutor(6) as pool:
        for actual, wanted in zip(pool.map(by_fft, range(12)), expected, strict=True):
            assert_same(actual, wanted, 1e-12)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_same(pool.apply_async(by_fft, [0]).get(30), expected[0], 1e-12)


def test_small_masks_load_neither_fftw_nor_scipy():
    code = (
        "import sys, numpy as np, gpufilt as gf; gf.correlate(np.ones((99, 99)), np.eye(5));"
        "assert not {'pyfftw', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_four_axes_are_refused():
    with pytest.raises(ValueError, match="mask has 4 axes"):
        gf.correlate(np.ones((2,) * 4), np.ones((2,) * 4), axes=range(4), method="fft")
