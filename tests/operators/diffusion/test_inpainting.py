"""Inpainting continues lines and slopes across gaps, and leaves valid pixels alone."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.fill import fillnodata
from scipy import ndimage

import gpufilt as gf
from tests.support.cases import gappy_image, valid_image


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def scan_line_gaps(shape):
    """Mark slanted wedges, 32 rows apart and 2 to 12 wide, much as Landsat 7 leaves them."""
    y, x = np.indices(shape)
    return (y + 0.14 * x) % 32 < 2 + 10 * x / shape[1]


def round_voids(shape):
    """Mark discs that are 24 pixels across."""
    return np.hypot(*(np.indices(shape) % 64 - 32)) < 12


@pytest.mark.parametrize(
    ("name", "cut", "max_ratio"),
    [
        ("landsat7_everest_b4.tif", scan_line_gaps, 0.95),
        ("landsat7_rgb_collar.tif", scan_line_gaps, 1),
        ("landsat8_b2_uint16.tif", scan_line_gaps, 0.95),
        ("aster_dem_nodata9999.tif", scan_line_gaps, 0.95),
        ("aster_dem_nodata9999.tif", round_voids, 0.95),
    ],
)
def test_it_beats_fillnodata_on_real_scenes(data, name, cut, max_ratio):
    with rasterio.open(data / "scenes" / name) as file:
        scene = file.read(1, masked=True).astype(np.float32).filled(np.nan)
    gappy = np.where(cut(scene.shape), np.nan, scene)
    judged = np.isnan(gappy) & ~np.isnan(scene)
    ours = rms((gf.inpaint(gappy) - scene)[judged])
    theirs = rms((fillnodata(np.nan_to_num(gappy), ~np.isnan(gappy)) - scene)[judged])
    print(f"{name}, {cut.__name__}: RMS error {ours:.1f}; fillnodata {theirs:.1f}")
    assert ours < max_ratio * theirs


def test_valid_pixels_are_untouched_and_far_ones_stay_missing(backend):
    image = valid_image((1, 20, 40))[0]
    image[4:15, 3:20] = image[:, 35:] = np.nan
    missing = np.isnan(image)
    result = gf.inpaint(image, distance=2)
    assert_array_equal(result[~missing], image[~missing])
    assert_array_equal(np.isnan(result), ndimage.distance_transform_cdt(missing) > 2)


def test_a_slope_continues_through_a_void():
    y, x = np.indices((90, 90))
    slope = 3.0 * y - 2.0 * x
    void = np.hypot(y - 45, x - 45) < 12
    result = gf.inpaint(np.where(void, np.nan, slope))
    assert rms(result - slope) < 0.3 * rms(fillnodata(slope.copy(), ~void) - slope)


@pytest.mark.parametrize("angle", [0.9, np.pi / 2, 2.2])
def test_stripes_continue_across_a_gap(angle):
    y, x = np.indices((60, 90))
    stripes = np.cos(2 * np.pi * (y * np.cos(angle) - x * np.sin(angle)) / 10)
    gappy = np.where(abs(y - 30) < 4, np.nan, stripes)

    def error(**keywords):
        return rms((gf.inpaint(gappy, **keywords) - stripes)[27:34, 15:-15]) / rms(stripes)

    assert error() < 0.25
    assert error(direction=angle) < 0.25
    assert error(direction=angle + np.pi / 2) > 0.7


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
def test_backends_agree_on_a_direction_field(backend, mode):
    image = gappy_image((1, 20, 36))
    angle = np.indices((20, 36)).sum(axis=0) / 5
    angle[10:12] = np.nan
    keywords = {"distance": 2, "direction": angle, "mode": mode}
    expected = gf.inpaint(image, **keywords, backend="numpy")
    assert_allclose(gf.inpaint(image, **keywords), expected, atol=1e-3)


def test_a_long_cycle_stays_stable_beside_what_it_cannot_fill():
    image = np.random.default_rng(0).uniform(0, 255, (150, 260)).astype(np.float32)
    image[np.add(*np.indices(image.shape)) > 80] = np.nan
    result = gf.inpaint(image, distance=100)
    assert np.isnan(result).any()
    assert -50 < np.nanmin(result) < np.nanmax(result) < 305


def test_integers_are_filled_and_kept_clear_of_nodata():
    image = np.tile(np.array([90, 60, 30, 1, 0, 0, 0, 0], np.uint8), (5, 1))
    assert gf.inpaint(image, nodata=0, dtype=np.uint8).min() == 1


def test_progress_runs_to_its_total():
    calls = []
    gf.inpaint(gappy_image(), distance=2, progress=lambda *call: calls.append(call))
    assert calls == [(done, len(calls)) for done in range(1, len(calls) + 1)]
    assert len(calls) > 2
