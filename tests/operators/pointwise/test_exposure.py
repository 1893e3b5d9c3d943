"""The contrast operators against NumPy, SciPy and scikit-image."""

import dask.array as da
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from skimage import exposure

import gpufilt as gf


def sample(dtype, shape=(30, 41)):
    random = np.random.default_rng(0)
    if np.dtype(dtype).kind == "f":
        return (random.normal(size=shape) ** 3).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def stretched(image, percentiles=(2, 98)):
    image = image.astype(float)
    return np.interp(image, np.nanpercentile(image, percentiles), (0, 255))


def shares(image):
    ranks = stats.rankdata(image, "max", nan_policy="omit").reshape(image.shape)
    return ranks / np.nanmax(ranks)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "i4", "u8", "f4", "f8"])
@pytest.mark.parametrize("percentiles", [(0, 100), (2, 98), (33.3, 61.7)])
def test_stretch_takes_numpy_s_percentiles(backend, dtype, percentiles):
    image = sample(dtype)
    result = gf.stretch(image, percentiles=percentiles, dtype="f8")
    assert_allclose(result, stretched(image, percentiles), atol=1e-9)


def test_stretch_counts_valid_pixels_band_by_band_or_together(backend):
    image = sample("f4", (2, 20, 20)) * np.float32([1, 50])[:, None, None]
    image[:, :9] = np.nan
    stored = np.nan_to_num(image, nan=-9999)
    expected = [stretched(band) for band in image]
    assert_allclose(gf.stretch(stored, nodata=-9999), expected, atol=1e-4)
    assert_allclose(gf.stretch(stored, nodata=-9999, axes=(0, 1, 2)), stretched(image), atol=1e-4)


def test_stretch_of_a_flat_image_and_onto_a_falling_range(backend):
    assert_array_equal(gf.stretch(np.full((2, 2), 7), out_range=(3, 9)), np.full((2, 2), 3))
    result = gf.stretch(np.array([[1, 2, 3]]), percentiles=(0, 100), out_range=(10, 0))
    assert_array_equal(result, [[10, 5, 0]])


@pytest.mark.parametrize("dtype", ["i2", "f4", "f8"])
@pytest.mark.parametrize("operator", [gf.stretch, gf.equalize])
def test_a_sparse_scene_shows_against_its_background(backend, operator, dtype):
    for spots, levels, background in ((50, 50), (8, 8), 0), ((-3, 50), (0, 8), 4):
        image = np.full((20, 30), 7, dtype)
        image[3, 4:6] = spots
        expected = np.full(image.shape, background)
        expected[3, 4:6] = levels
        assert_array_equal(operator(image, out_range=(0, 8)), expected)


def test_stretch_shows_dark_spots_and_clips_all_that_is_brighter(backend):
    image = np.zeros((20, 30), np.float32)
    image[3, 4:7] = 1e-3, 50, 1e12
    assert_array_equal(gf.stretch(image), 255 * (image > 0))
    assert_array_equal(gf.stretch(-image), 255 * (image == 0))
    assert_array_equal(gf.stretch(da.from_array(image, 11), out_range=(1, 0)), image == 0)


def test_equalize_spreads_the_pixels_above_a_background(backend):
    image = np.zeros((10, 10), np.uint8)
    image[0, :4] = 9, 200, 10, 11
    assert_array_equal(gf.equalize(image, out_range=(0, 4))[0, :5], [1, 4, 2, 3, 0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_ends_of_a_type_do_not_overflow(backend, dtype):
    largest = np.finfo(dtype).max
    image = np.array([[-largest, 0, largest]], dtype)
    assert_allclose(gf.stretch(image, percentiles=(25, 75), out_range=(0, 1)), [[0, 0.5, 1]])
    assert_allclose(gf.stretch(image, percentiles=(0, 100), out_range=image[0, ::2]), image)
    assert_array_equal(gf.gamma(image, 2), image)


def test_a_flat_frame_of_huge_values_has_a_mean(backend):
    image = sample("f4")
    assert_allclose(gf.flat_field(image, np.full_like(image, 1e38)), image, rtol=1e-5)


def test_detail_on_a_large_offset_survives(backend):
    image = 1e7 + 0.01 * np.random.default_rng(0).random((30, 41))
    assert_allclose(gf.stretch(image), stretched(image), atol=1e-4)
    assert_allclose(gf.equalize(image, out_range=(0, 1)), shares(image), atol=1e-3)


@pytest.mark.parametrize(("exponent", "middle"), [(2, 64.25), (0.5, 180.67)])
def test_gamma(backend, exponent, middle):
    levels = np.arange(256, dtype=np.uint8)[None]
    result = gf.gamma(levels, exponent)
    assert result[0, 128] == pytest.approx(middle, abs=0.005)
    assert_allclose(result, 255 * exposure.adjust_gamma(levels / 255, exponent), rtol=1e-6)


@pytest.mark.parametrize("white", [255, 1, 1e-3, 3e7])
@pytest.mark.parametrize("exponent", [0.01, 0.6, 1, 2.2, 9])
def test_gamma_is_precise_at_every_magnitude(backend, exponent, white):
    exponent, white = float(np.float32(exponent)), float(np.float32(white))
    octaves = 100 / max(exponent, 2)
    image = (white * 2 ** np.linspace(-octaves, octaves, 2001)).astype(np.float32)[None]
    exact = white * (image.astype(float) / white) ** exponent
    result = gf.gamma(image, exponent, white=white)
    assert_allclose(result, exact, rtol=4e-7 + 1.5e-7 * exponent)
    assert result[0, 1000] == white


@pytest.mark.parametrize("exponent", [300, 1e30])
def test_a_steep_gamma_ends_at_zero_and_at_the_largest_number(backend, exponent):
    image, largest = np.float32([[0, 1e-30, 0.5, 1, 2, -1e30, np.nan]]), np.finfo(np.float32).max
    expected = [[0, 0, 0, 1, largest, -largest, np.nan]]
    assert_array_equal(gf.gamma(image, exponent, white=1), expected)


def test_gamma_keeps_signs_and_missing_pixels(backend):
    result = gf.gamma(np.array([[-0.25, 0, np.nan, 1, 4]]), 0.5, white=1)
    assert_allclose(result, [[-0.5, 0, np.nan, 1, 2]])


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2"])
def test_equalize_is_exact_for_short_integers(backend, dtype):
    image = sample(dtype)
    assert_allclose(gf.equalize(image), 255 * shares(image), rtol=1e-6)


def test_equalize_equals_scikit_image_on_the_valid_pixels(backend):
    image = sample("u1") // 8
    expected = np.where(image, exposure.equalize_hist(image, mask=image > 0), np.nan)
    assert_allclose(gf.equalize(image, nodata=0, out_range=(0, 1)), expected, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
def test_equalize_of_other_types_is_close_despite_outliers_and_ties(backend, dtype):
    side = 500 if backend == "cpu" else 120
    image = np.random.default_rng(0).normal(1e6, 1e4, (side, side)).astype(dtype)
    image[:20], image[20, :2] = 0, (-2e9, 2e9)
    image[:10] *= -1  # floats have a negative zero
    result = gf.equalize(image, out_range=(0, 1))
    assert_allclose(result, shares(image), atol=1e-4 + 3 / image.size)
    assert (np.diff(result.ravel()[image.argsort(axis=None)]) >= 0).all()


def test_flat_field_removes_shading(backend):
    gain = np.linspace(0.5, 1, 70) * np.ones((40, 1))
    result = gf.flat_field(10 + 100 * gain, 10 + 200 * gain, dark=10, dtype="f4")
    assert_allclose(result, 75, rtol=1e-6)


def test_flat_field_with_a_dark_frame_dead_pixels_and_bands(backend):
    random = np.random.default_rng(0)
    image, flat = random.integers(500, 900, (2, 2, 35, 70), np.uint16)
    flat[1] *= 3
    dark = random.uniform(0, 50, (35, 70)).astype(np.float32)
    flat[0, 0, 0], dark[1, 1], image[1, 2, 2] = 0, np.nan, 0
    response = np.where(flat > dark, flat - dark.astype(float), np.nan)
    level = np.nanmean(response, axis=(1, 2), keepdims=True)
    expected = np.where(image, (image - dark) / response * level, np.nan)
    assert_allclose(gf.flat_field(image, flat, dark=dark, nodata=0), expected, rtol=1e-6)


def test_flat_field_of_a_line_scanner_and_of_a_signal(backend):
    gain = np.float32([1, 2, 3])
    assert_allclose(gf.flat_field(np.outer([5, 7], gain), gain), [[10] * 3, [14] * 3], rtol=1e-6)
    assert_allclose(gf.flat_field(5 * gain, gain, axes=0), [10] * 3, rtol=1e-6)


@pytest.mark.parametrize("name", ["stretch", "equalize", "flat_field"])
def test_statistics_are_those_of_the_whole_scene(tmp_path, name):
    ramp = np.linspace(1, 2, 300 * 600, dtype=np.float32).reshape(1, 300, 600)
    keywords = {"flat": ramp[:, ::-1] ** 2} if name == "flat_field" else {}
    pipeline = gf.Pipeline().then(name, **keywords)
    expected = pipeline(ramp)
    assert_allclose(pipeline(da.from_array(ramp, (1, 100, 250))).compute(), expected, rtol=1e-6)
    profile = {"driver": "GTiff", "count": 1, "height": 300, "width": 600, "dtype": "float32"}
    with rasterio.open(tmp_path / "in.tif", "w", **profile) as file:
        file.write(ramp)
    gf.process(tmp_path / "in.tif", tmp_path / "out.tif", pipeline, tile=256)
    with rasterio.open(tmp_path / "out.tif") as file:
        assert_allclose(file.read(), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: gf.stretch(a, percentiles=(98, 2)), "a lower one, then a higher one"),
        (lambda a: gf.stretch(a, percentiles=(0, 101)), "percentiles=101 is out of range"),
        (lambda a: gf.gamma(a, 0), "exponent=0 is out of range"),
        (lambda a: gf.gamma(a, 1, white=-1), "white=-1 is out of range"),
        (lambda a: gf.equalize(a, out_range=255), "out_range=255 is not a pair"),
        (lambda a: gf.stretch(a.astype("f4"), out_range=(0, 1e39)), "beyond the range of float32"),
        (lambda a: gf.gamma(a.astype("f4"), 2, white=1e-50), "white=1e-50 is beyond the range"),
        (lambda a: gf.flat_field(a.astype("f4"), a, dark=1e39), "dark=1e.39 is beyond the range"),
        (lambda a: gf.flat_field(a, [[1, 2, 3], [1]]), "flat has rows of unequal length"),
        (lambda a: gf.flat_field(a, 2), "flat=2 is not an image"),
        (lambda a: gf.flat_field(a, np.ones((2, 2))), r"flat has shape \(2, 2\)"),
        (lambda a: gf.flat_field(a, a, dark="none"), "dark='none' is not a number"),
        (lambda a: gf.flat_field(a, 0 * a, dtype="u1"), "give out_nodata"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones((3, 3)))
