"""Rank filters and `despike` against SciPy, and against a plain loop where pixels are missing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

import gpufilt as gf
from gpufilt.backends import dispatch
from gpufilt.backends.cpu import backend as cpu
from gpufilt.operators.morphology.primitives import KeptRanks

MODES = ("reflect", "mirror", "nearest", "wrap", "constant")
TEXTBOOK = np.array(
    [[4, 5, 5, 4, 3, 4], [5, 5, 3, 7, 7, 7], [4, 3, 2, 6, 6, 8], [9, 9, 8, 8, 9, 9]], np.uint8
)
DISC = np.hypot(*np.mgrid[-3:4, -3:4]) <= 3
RING = np.array([[1, 1, 0, 1], [1, 0, 0, 1], [0, 1, 0, 1]], bool)


def noise(shape, dtype=np.float32, seed=0):
    """Return values over the whole range of an integer type, or many magnitudes of a float."""
    random = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return (random.normal(size=shape) * 10 ** random.uniform(-20, 20, shape)).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def with_missing(shape, share=0.3):
    random = np.random.default_rng(1)
    return np.where(random.random(shape) < share, np.nan, random.integers(1, 50, shape))


def over_valid_pixels(function, image, footprint, **border):
    def of_window(values):
        values = np.sort(values[~np.isnan(values)])
        return function(values) if len(values) else np.nan

    result = ndimage.generic_filter(image, of_window, footprint=footprint, **border)
    return np.where(np.isnan(image) | np.isnan(result), image, result)


def test_the_textbook_example(backend):
    def inside(result):
        return result[1:-1, 1:-1]

    assert_array_equal(inside(gf.minimum(TEXTBOOK, 3)), [[2, 2, 2, 3], [2, 2, 2, 6]])
    assert_array_equal(inside(gf.maximum(TEXTBOOK, 3)), [[5, 7, 7, 8], [9, 9, 9, 9]])
    assert_array_equal(inside(gf.median(TEXTBOOK, 3)), [[4, 5, 5, 6], [5, 6, 7, 7]])
    assert_array_equal(
        inside(gf.rank(TEXTBOOK, -2, 3) - gf.rank(TEXTBOOK, 1, 3)), [[2, 3, 4, 3], [6, 5, 5, 3]]
    )
    trimmed = gf.trimmed_mean(TEXTBOOK, 3, proportion=0.34)
    assert_allclose(3 * inside(trimmed), [[13, 14, 15, 19], [14, 18, 20, 22]], rtol=1e-6)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"])
def test_every_type_equals_scipy(backend, dtype):
    image = noise((70, 300) if backend == "cpu" else (9, 20), dtype)
    for ours, theirs, sizes in (
        (gf.median, ndimage.median_filter, (3, 4, 5, 7, 9, 12)),
        (gf.minimum, ndimage.minimum_filter, (3, 6)),
        (gf.maximum, ndimage.maximum_filter, (5, 19)),
    ):
        for size in sizes:
            assert_array_equal(ours(image, size), theirs(image, size), strict=True)


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "f4", "f8"])
def test_every_cpu_variant_equals_scipy(monkeypatch, variant, dtype):
    chosen = cpu.get_cpu_backend(variant)
    monkeypatch.setattr(dispatch, "get_cpu_backend", lambda: chosen)
    image = noise((20, 150), dtype)
    with gf.use_backend("cpu"):
        for size in (3, 4, 5, 7, 9, 12):
            assert_array_equal(gf.median(image, size), ndimage.median_filter(image, size))
        assert_array_equal(gf.minimum(image, 9), ndimage.minimum_filter(image, 9))
        expected = ndimage.maximum_filter(image, footprint=DISC)
        assert_array_equal(gf.maximum(image, footprint=DISC), expected)


@pytest.mark.parametrize("side", [3, 5, 7, 9])
def test_the_median_networks_sort_zeros_and_ones_of_every_balance(side):
    """A network that errs on any input errs on one of zeros and ones."""
    image = (np.random.default_rng(0).random((700, 700)) < 0.5).astype(np.uint8)
    ones = ndimage.correlate(image, np.ones((side, side)))
    assert_array_equal(gf.median(image, side, backend="cpu"), ones > side * side // 2)


@pytest.mark.parametrize("footprint", [RING, DISC], ids=["small", "disc"])
def test_every_rank_of_a_footprint(backend, footprint):
    image = noise((8, 11))
    for rank in range(-1, footprint.sum()):
        expected = ndimage.rank_filter(image, rank, footprint=footprint)
        assert_array_equal(gf.rank(image, rank, footprint=footprint), expected)


@pytest.mark.parametrize("mode", MODES)
def test_every_border(backend, mode):
    image, border = noise((9, 12), np.uint16), {"mode": mode, "cval": 30000}
    for size in (3, (2, 4), (6, 7)):
        expected = ndimage.median_filter(image, size, **border)
        assert_array_equal(gf.median(image, size, **border), expected)
        expected = ndimage.maximum_filter(image, size, **border)
        assert_array_equal(gf.maximum(image, size, **border), expected)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("size", [(70, 2), (301, 300), (2, 1300), (3, 9000)])
def test_the_extrema_of_long_boxes(backend, mode, size):
    shape = (330, 5) if size[0] > 3 else (2, 1500 if backend == "cuda" else 11000)
    walk = np.random.default_rng(0).integers(-9, 10, shape).cumsum(axis=int(np.argmax(shape)))
    image, border = walk.astype(np.int16), {"mode": mode, "cval": 7}
    assert_array_equal(
        gf.minimum(image, size, **border), ndimage.minimum_filter(image, size, **border)
    )


def test_a_long_box_sees_across_missing_pixels(backend):
    image = with_missing((150, 140), share=0.9995)
    image[::149, ::139] = 5
    expected = ndimage.maximum_filter(np.nan_to_num(image), 201)
    expected = np.where(np.isnan(image), 0, expected)
    stored = np.nan_to_num(image).astype(np.uint8)
    assert_array_equal(gf.maximum(stored, 201, nodata=0), expected)
    assert_array_equal(gf.maximum(np.ma.masked_equal(stored, 0), 201).filled(0), expected)


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (5, 1), (3, 4)])
@pytest.mark.parametrize("mode", MODES)
def test_a_window_larger_than_the_image(backend, shape, mode):
    image = noise(shape, np.uint8)
    names = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge"}
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(image, 7, names.get(mode, mode)), (15, 15)
    )
    assert_array_equal(gf.median(image, 15, mode=mode), np.median(windows, axis=(2, 3)))
    assert_array_equal(gf.minimum(image, 15, mode=mode), windows.min(axis=(2, 3)))


def test_a_window_too_large_for_scratch(backend):
    image = noise((2, 9, 40), np.int32)
    footprint = np.zeros((1, 1201, 1201) if backend == "cpu" else (1, 101, 101), bool)
    footprint[:, ::25, ::100] = True
    padded = np.pad(image, [(n // 2, n // 2) for n in footprint.shape], "wrap")
    cells = [padded[:, y : y + 9, x : x + 40] for _, y, x in np.argwhere(footprint)]
    assert_array_equal(
        gf.rank(image, 3, footprint=footprint[0], mode="wrap"), np.sort(cells, axis=0)[3]
    )


@pytest.mark.parametrize(
    ("axes", "size"), [((0,), (3,)), ((3,), (4,)), ((0, 2), (3, 3)), ((3, 0, 1), (3, 4, 3))]
)
def test_any_axes(backend, axes, size):
    image = noise((5, 4, 3, 6), np.uint16)
    sizes = [dict(zip(axes, size, strict=True)).get(axis, 1) for axis in range(4)]
    assert_array_equal(gf.median(image, size, axes=axes), ndimage.median_filter(image, sizes))
    assert_array_equal(gf.maximum(image, size, axes=axes), ndimage.maximum_filter(image, sizes))


@pytest.mark.parametrize("mode", ["mirror", "constant"])
@pytest.mark.parametrize("shape", [(1, 5, 6), (4, 1, 6), (4, 5, 1), (4, 5, 6), (1, 1, 1)])
def test_a_box_over_three_axes_of_which_some_are_flat(backend, mode, shape):
    image, border = noise(shape, np.uint8), {"mode": mode, "cval": 200}
    for size in ((2, 3, 4), (3, 1, 1)):
        expected = ndimage.maximum_filter(image, size, **border)
        assert_array_equal(gf.maximum(image, size, axes=(0, 1, 2), **border), expected)


def test_a_signal_and_four_axes(backend):
    signal, block = noise(50), noise((3, 4, 5, 6))
    assert_array_equal(gf.median(signal, 5, axes=0), ndimage.median_filter(signal, 5))
    assert_array_equal(gf.minimum(block, 2, axes=(0, 1, 2, 3)), ndimage.minimum_filter(block, 2))


def test_a_tall_strip():
    image = noise((3_000_000, 2), np.uint8)
    assert_array_equal(gf.maximum(image, 3, backend="cpu"), ndimage.maximum_filter(image, 3))


@pytest.mark.parametrize("footprint", [np.ones((3, 3)), np.ones((5, 5)), RING, DISC])
def test_missing_pixels_are_skipped(backend, footprint):
    image = with_missing((12, 14))
    image[:5, :6], image[2, 2] = np.nan, 7
    stored, border = np.nan_to_num(image).astype(np.uint16), {"mode": "constant", "cval": np.nan}
    for operator, function in (
        (gf.median, lambda values: values[len(values) // 2]),
        (gf.minimum, min),
        (gf.maximum, max),
    ):
        expected = over_valid_pixels(function, image, footprint, **border)
        assert_array_equal(operator(image, footprint=footprint, **border), expected)
        result = operator(stored, footprint=footprint, nodata=0, **border)
        assert_array_equal(result, np.nan_to_num(expected))


@pytest.mark.parametrize("footprint", [np.ones((5, 5)), DISC], ids=["small", "disc"])
@pytest.mark.parametrize("proportion", [0, 0.2, 0.49])
def test_trimmed_mean_equals_scipy_with_missing_pixels(backend, footprint, proportion):
    image = with_missing((10, 12))
    expected = over_valid_pixels(lambda v: stats.trim_mean(v, proportion), image, footprint)
    result = gf.trimmed_mean(image.astype("f4"), footprint=footprint, proportion=proportion)
    assert_allclose(result, expected, rtol=1e-6)


@pytest.mark.parametrize("size", [3, 7])
def test_neighbouring_floats_are_told_apart(backend, size):
    steps = np.random.default_rng(0).integers(0, 4, (9, 12))
    for image in (1e7 + steps * np.spacing(1e7), (1 + steps * 2.0**-23).astype(np.float32)):
        assert_array_equal(gf.median(image, size), ndimage.median_filter(image, size))


@pytest.mark.parametrize("operator", [gf.median, gf.maximum])
def test_integers_stay_clear_of_nodata_and_in_range(backend, operator):
    image = np.full((1, 3), 9, np.uint8)
    assert_array_equal(operator(image, 3, out_nodata=9), [[10, 10, 10]])
    assert_array_equal(operator(image, 3, mode="constant", cval=300), [[255, 255, 255]])
    assert_array_equal(operator(image, 3, mode="constant", cval=20, nodata=20), [[21, 21, 21]])


def test_kept_ranks_equal_literal_values():
    """The lists run over 1 to 9 valid pixels, in a window of 9 cells."""
    for rank, expected in (
        (0, [0, 0, 0, 0, 0, 0, 0, 0, 0]),
        (2, [0, 0, 0, 1, 1, 1, 1, 2, 2]),
        (4, [0, 1, 1, 2, 2, 3, 3, 4, 4]),
        (8, [0, 1, 2, 3, 4, 5, 6, 7, 8]),
    ):
        first, last = KeptRanks.single(rank, 9)
        assert first[1:].tolist() == last[1:].tolist() == expected


@pytest.mark.parametrize("proportion", [0, 0.1, 0.25, 0.34, 0.49])
def test_trimmed_ranks_equal_scipy(proportion):
    first, last = KeptRanks.trimmed(proportion, 30)
    for valid in range(1, 31):
        kept = stats.trimboth(np.arange(valid), proportion)
        assert (first[valid], last[valid]) == (kept.min(), kept.max())


def test_despike_replaces_only_what_is_beyond_the_threshold(backend):
    field = np.full((5, 9), 100, np.uint8)
    field[2, 1::2] = 151, 150, 49, 50
    expected = np.where((field == 151) | (field == 49), 100, field)
    assert_array_equal(gf.despike(field, 50), expected, strict=True)


@pytest.mark.parametrize("dtype", [np.uint16, np.int32])
@pytest.mark.parametrize("window", [{"size": 5}, {"footprint": [[0, 1, 0], [1, 1, 1], [0, 1, 0]]}])
def test_despike_equals_its_definition(backend, dtype, window):
    top = np.iinfo(dtype).max
    image = np.random.default_rng(0).integers(0, top, (12, 15), dtype)
    medians = ndimage.median_filter(image, **window)
    expected = np.where(abs(image.astype(float) - medians) > top // 4, medians, image)
    assert_array_equal(gf.despike(image, top // 4, **window), expected, strict=True)


@pytest.mark.parametrize(("threshold", "kept"), [(254.5, 0), (255, 255), (256, 255), (1e9, 255)])
def test_despike_takes_any_threshold_on_bytes(backend, threshold, kept):
    assert gf.despike(np.array([[0, 255, 0]], np.uint8), threshold)[0, 1] == kept


def test_a_coast_is_not_a_spike(backend):
    image = np.zeros((5, 5), np.uint8)
    image[0], image[3, 3] = 200, 200
    assert_array_equal(gf.despike(image, 10, nodata=0), image)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: gf.median(a), "either size or footprint"),
        (lambda a: gf.median(a, 3, footprint=RING), "either size or footprint"),
        (lambda a: gf.median(a, 0), "size=0 is out of range"),
        (lambda a: gf.median(a, 2.5), "size=2.5 is not a whole number"),
        (lambda a: gf.median(a, RING), "give an array as footprint"),
        (lambda a: gf.median(a, 5000), "size=5000 gives a window of 25000000 pixels"),
        (lambda a: gf.maximum(a, 10**9), "size=1000000000 is out of range"),
        (lambda a: gf.median(a, footprint=np.zeros((3, 3))), "footprint is all zeros"),
        (lambda a: gf.median(a, footprint=[1, 1]), r"footprint has shape \(2,\)"),
        (lambda a: gf.median(a[None, None], 3, axes=(0, 1, 2, 3)), "spans 4 axes"),
        (lambda a: gf.rank(a, 9, 3), "rank=9 is out of range; it must be from -9 to 8"),
        (lambda a: gf.trimmed_mean(a, 3, proportion=0.5), "proportion=0.5 is out of range"),
        (lambda a: gf.despike(a, -1), "threshold=-1 is out of range"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(TEXTBOOK)
