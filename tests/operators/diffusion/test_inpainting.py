"""Inpainting continues lines and slopes across gaps, and leaves valid pixels alone."""

import dask.array as da
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.fill import fillnodata
from scipy import ndimage

import gpufilt as gf
from tests.support import rasters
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
        ("landsat7_everest_b4.tif", scan_line_gaps, 0.84),
        ("landsat7_rgb_collar.tif", scan_line_gaps, 0.955),
        ("landsat8_b2_uint16.tif", scan_line_gaps, 0.895),
        ("aster_dem_nodata9999.tif", scan_line_gaps, 0.92),
        ("aster_dem_nodata9999.tif", round_voids, 0.84),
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


Y, X = np.indices((150, 170))
PLANE = (500 + 2.0 * X - Y).astype(np.float32)
VOIDS = {
    "disc": np.hypot(Y - 70, X - 80) < 25,
    "disc too wide to close": np.hypot(Y - 75, X - 85) < 65,
    "rows from edge to edge": abs(Y - 70) < 30,
    "columns too many to close": abs(X - 80) < 50,
    "slanted gaps": scan_line_gaps(Y.shape) & (abs(Y - 75) < 70),
    "notch in the edge": np.hypot(Y - 70, X) < 20,
    "scattered": (np.random.default_rng(0).random(Y.shape) < 0.6) & (abs(Y - 75) < 70),
}


@pytest.mark.parametrize("keywords", [{}, {"direction": 1}, {"rho": 25}], ids=str)
@pytest.mark.parametrize("void", VOIDS.values(), ids=VOIDS)
def test_a_plane_is_restored(void, keywords):
    reached = ndimage.distance_transform_cdt(void) <= 32
    result = gf.inpaint(np.where(void, np.nan, PLANE), **keywords)
    assert_allclose(result, np.where(reached, PLANE, np.nan), atol=0.02)


def test_a_plane_is_restored_on_every_backend(backend):
    plane = PLANE[:20, :24]
    result = gf.inpaint(np.where(abs(Y - 9) < 3, np.nan, PLANE)[:20, :24], distance=3)
    assert_allclose(result, plane, atol=0.002)


@pytest.mark.parametrize("land", [3000, -3000, -3.4e38])
@pytest.mark.parametrize("centre", [(70, 58), (70, 64), (0, 58)])
@pytest.mark.parametrize("direction", [None, 0.3])
def test_a_void_in_a_lake_does_not_ring_beside_the_shore(land, centre, direction):
    shore = np.where(X < 70, np.random.default_rng(0).normal(10, 1, X.shape), land).astype("f4")
    void = np.hypot(Y - centre[0], X - centre[1]) < 12
    around = shore[ndimage.maximum_filter(void, 5) & ~void]
    fill = gf.inpaint(np.where(void, np.nan, shore), direction=direction)[void]
    assert around.min() <= fill.min() <= fill.max() <= around.max()


def ragged_scene():
    """Return a scene and its collar, which is slanted, thin at the bottom, and has an inlet."""
    collar = (X + 0.3 * Y + 3 * np.sin(Y) < 60) | (Y > 147) | ((abs(Y - 30) < 2) & (X < 90))
    holes = (np.hypot(Y - 70, X - 100) < 7) | ((abs(Y - 120) < 2) & (abs(X - 105) < 60))
    holes[32, 90] = True  # it touches the inlet by a corner alone
    return np.where(collar | holes, np.nan, valid_image((1, *Y.shape))[0]), collar


def test_enclosed_holes_are_those_that_scipy_fills():
    scene, collar = ragged_scene()
    assert_array_equal(ndimage.binary_fill_holes(~np.isnan(scene)), ~collar)
    result = gf.inpaint(scene, distance=8, where="enclosed")
    assert_array_equal(result, np.where(collar, np.nan, gf.inpaint(scene, distance=8)))


def test_the_collar_of_a_real_scene_is_left_alone(data):
    scene = rasters.read(data / "scenes" / "landsat7_rgb_collar.tif")[0]
    result = gf.inpaint(scene, where="enclosed", nodata=0)
    assert_array_equal(~np.isnan(result), ndimage.binary_fill_holes(scene > 0))


def test_a_hole_that_cannot_be_closed_does_not_count_as_enclosed():
    void = VOIDS["disc"]
    result = gf.inpaint(np.where(void, np.nan, PLANE), distance=8, where="enclosed")
    assert_array_equal(np.isnan(result), void)


def test_a_mask_chooses_among_the_missing_pixels(backend):
    image = gappy_image((2, 16, 24))
    mask = np.ma.array(X[:16, :24] < 14, mask=Y[:16, :24] < 2)
    expected = np.where(mask.filled(False), gf.inpaint(image, distance=1), image)
    assert_array_equal(gf.inpaint(image, distance=1, where=mask), expected)


def test_the_command_line_takes_a_word_or_a_raster_for_where(tmp_path):
    scene, collar = ragged_scene()
    source = rasters.write(tmp_path / "scene.tif", scene[None])
    mask = rasters.write(tmp_path / "mask.tif", (~collar[None]).astype(np.uint8))
    for index, where in enumerate(["enclosed", str(mask)]):
        output, step = tmp_path / f"{index}.tif", f"inpaint(distance=8, where={where!r})"
        rasters.command("run", source, "-o", output, "-f", step, "--tile", 96)
        assert_array_equal(np.isnan(rasters.read(output)[0]), collar)


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
@pytest.mark.parametrize("where", ["all", "enclosed"])
def test_chunks_do_not_change_wide_holes(mode, where):
    image = valid_image((1, 60, 1200))[0]
    y, x = np.indices(image.shape)
    image[(abs(y - 30) < 5) & (x > 150) | (np.hypot(y - 20, x % 300) < 14)] = np.nan
    keywords = {"distance": 12, "mode": mode, "where": where}
    lazy = gf.inpaint(da.from_array(image, chunks=(60, 305)), **keywords)
    assert_allclose(lazy.compute(scheduler="synchronous"), gf.inpaint(image, **keywords), atol=1e-3)


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
@pytest.mark.parametrize(
    ("backend", "distance"),
    [("cpu", 9), ("cpu", 32), pytest.param("cuda", 9, marks=pytest.mark.slow)],
    indirect=["backend"],
)
def test_backends_agree_on_wide_holes(backend, distance, mode):
    image = gappy_image((1, 48, 70))
    image[:, 20:38, 30:] = image[:, 25:, :22] = np.nan
    keywords = {"distance": distance, "mode": mode}
    expected = gf.inpaint(image, **keywords, backend="numpy")
    assert_allclose(gf.inpaint(image, **keywords), expected, atol=0.02)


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
    assert 0 < np.nanmin(result) < np.nanmax(result) < 255


def test_integers_are_filled_and_kept_clear_of_nodata():
    image = np.tile(np.array([90, 60, 30, 1, 0, 0, 0, 0], np.uint8), (5, 1))
    assert gf.inpaint(image, nodata=0, dtype=np.uint8).min() == 1


def test_progress_runs_to_its_total():
    calls = []
    gf.inpaint(gappy_image(), distance=2, progress=lambda *call: calls.append(call))
    assert calls == [(done, len(calls)) for done in range(1, len(calls) + 1)]
    assert len(calls) > 2
