import json

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

import gpufilt as gf
from tests.support.motion_scenes import pair, texture
from tests.support.rasters import PLACE, command, read, write
from tests.support.registration_scenes import errors, flooded

SHIFT = (2.5, -1.25)
NEAR = ("--max-shift", 4)
INNER = np.s_[..., 8:-8, 8:-8]


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def dates(tmp_path):
    """Return a function that writes a.tif and b.tif, and returns their pixels."""

    def written(shape=(48, 64), **keywords):
        images = [np.uint16(1000 + 20 * image[None]) for image in pair(shape, *SHIFT)]
        for name, image in zip("ab", images, strict=True):
            write(tmp_path / f"{name}.tif", image, **keywords)
        return images

    return written


def flow(*arguments, status=0):
    return command("flow", "a.tif", "b.tif", "-o", "flow.tif", *arguments, status=status)


def test_it_writes_the_flow_where_the_reference_lies(dates, backend):
    a, b = dates((24, 32))
    flow(*NEAR, "--window", 5, "--backend", backend)
    with rasterio.open("flow.tif") as dataset:
        assert dataset.descriptions == ("dy", "dx", "confidence")
        assert dataset.units == ("pixel", "pixel", None)
        assert dataset.dtypes == ("float32",) * 3
        assert (dataset.crs, dataset.transform) == (PLACE["crs"], PLACE["transform"])
        assert_array_equal(dataset.read(), gf.optical_flow(a[0], b[0], max_shift=4, window=5))


@pytest.mark.parametrize(
    ("transform", "north_and_east"),
    [
        (Affine(10, 0, 5e5, 0, -20, 5e6), (-50, -12.5)),  # down the image is south
        (Affine(10, 0, 5e5, 0, 20, 5e6), (50, -12.5)),
        (Affine(0, 10, 5e5, 20, 0, 5e6), (-25, 25)),  # rows run north, columns east
    ],
)
def test_map_units(dates, transform, north_and_east):
    _, b = dates(transform=transform)
    flow(*NEAR, "--units", "map", "--registered", "back.tif")
    with rasterio.open("flow.tif") as dataset:
        assert dataset.units == ("metre", "metre", None)
        assert_allclose(np.median(dataset.read((1, 2)), axis=(1, 2)), north_and_east, atol=0.2)
    assert np.abs(read("back.tif") - gf.warp(b, *SHIFT))[INNER].mean() < 4  # a fiftieth of a pixel


def test_the_registered_image_keeps_its_bands_and_shows_what_it_lacks(dates, tmp_path):
    a, b = dates()
    write(tmp_path / "a.tif", np.concatenate([a * 0 + 7, a]), nodata=0)
    write(tmp_path / "b.tif", np.concatenate([2 * b, b]), nodata=0)
    flow(*NEAR, "--band", 2, "--registered", "back.tif")
    with rasterio.open("back.tif") as dataset:
        back = dataset.read()
        assert (dataset.dtypes, dataset.nodata) == (("uint16",) * 2, 0)
    assert np.abs(back - gf.warp(read("b.tif"), *SHIFT))[INNER].mean() < 6
    assert not back[:, -2:].any()
    assert back[INNER].all()


def test_each_raster_has_its_own_nodata(dates, tmp_path):
    a, b = dates()
    a[:, 10:14, 10:14], b[:, 30:34, 40:44] = 1, 2
    write(tmp_path / "a.tif", a, nodata=1)
    write(tmp_path / "b.tif", b, nodata=2)
    flow(*NEAR)
    expected = gf.optical_flow(np.ma.masked_equal(a, 1), np.ma.masked_equal(b, 2), max_shift=4)
    assert_array_equal(read("flow.tif"), np.concatenate([r.filled(np.nan) for r in expected]))

    flow(*NEAR, "--nodata", 2, "--overwrite")
    assert_array_equal(
        read("flow.tif"), np.concatenate(gf.optical_flow(a, b, max_shift=4, nodata=2))
    )


@pytest.mark.parametrize("shape", [(40, 1300), (1300, 40)])
def test_windows_leave_no_seams(dates, shape):
    a, b = dates(shape)
    flow("--max-shift", 12, "--tile", 250, "--registered", "back.tif", "--nodata", 0)
    whole = gf.optical_flow(a, b, max_shift=12)
    assert_allclose(read("flow.tif"), np.concatenate(whole), atol=1e-4)
    registered = gf.register(a, b, model="flow", max_shift=12, dtype=np.uint16, out_nodata=0)
    assert_allclose(read("back.tif"), registered.image, atol=1)


def test_several_dates_and_a_second_run(dates, tmp_path):
    a, _ = dates()
    write(tmp_path / "c.tif", a)
    (tmp_path / "bad.tif").write_text("no raster")
    inputs = ("a.tif", "b.tif", "bad.tif", "c.tif")
    arguments = ("flow", *inputs, "-o", "flows", "--registered", "back")
    assert "4 done, 0 skipped, 2 failed" in command(*arguments, *NEAR, status=1)
    assert np.median(read("flows/b.tif")[0]) == pytest.approx(SHIFT[0], abs=0.01)
    assert not read("flows/c.tif")[:2].any()
    assert_array_equal(read("back/c.tif"), a)

    again = command(*arguments, *NEAR, "--report", "report.json", status=1)
    assert "0 done, 4 skipped, 2 failed" in again
    scenes = json.loads((tmp_path / "report.json").read_text())["scenes"]
    assert [scene["input"] for scene in scenes[::2]] == ["b.tif", "bad.tif", "c.tif"]
    assert "made with other steps" in command(*arguments, *NEAR, "--units", "map", status=1)


def test_grids_that_are_whole_pixels_apart_need_no_interpolation(dates, tmp_path):
    a, b = dates()
    write(tmp_path / "b.tif", b[:, 3:, 5:60], transform=Affine(10, 0, 500_050, 0, -10, 5_299_970))
    flow(*NEAR)
    padded = np.pad(np.float32(b[:, 3:, 5:60]), [(0, 0), (3, 0), (5, 4)], constant_values=np.nan)
    assert_array_equal(read("flow.tif"), np.concatenate(gf.optical_flow(a, padded, max_shift=4)))


def test_a_warped_raster_leaves_no_seams(dates, tmp_path):
    _, b = dates((1100, 48))
    write(tmp_path / "b.tif", b, transform=Affine(9.99, 0, 500_003, 0, -9.99, 5_300_004))
    flow(*NEAR)
    whole = read("flow.tif")
    flow(*NEAR, "--tile", 100, "--force")
    assert_allclose(read("flow.tif"), whole, atol=1e-3)


def test_rasters_must_overlap(dates, tmp_path):
    write(tmp_path / "b.tif", dates()[1], crs="EPSG:32633")
    assert "it does not overlap the reference" in flow(status=1)
    assert not (tmp_path / "flow.tif").exists()


def test_registered_leaves_an_aligned_coast_alone(tmp_path):
    y, x = np.indices((128, 128))
    a, b = (flooded(texture(y.shape), (y > 50) & (abs(x - 64) > 8), seed, 1) for seed in (1, 2))
    write(tmp_path / "a.tif", np.float32([a]))
    write(tmp_path / "b.tif", np.float32([b, y, x]))
    flow("--registered", "back.tif")
    assert np.nanmax(errors(read("back.tif"))) < 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--max-shift", 0), "--max-shift 0.0 is out of range"),
        (("--window", 8), "--window 8 is even"),
        (("--band", 0), "--band 0 is out of range"),
        (("--band", 3), "a.tif cannot be read: it has no band 3"),
        (("--registered", "flow.tif"), "both a flow and a registered image"),
        (("--registered", "a.tif", "--overwrite"), "a.tif is an input"),
        (("--registered", "b.tif", "--overwrite"), "b.tif is an input"),
        (("-o", "a.tif", "--overwrite"), "a.tif is an input"),
        (("-o", "b.tif", "--overwrite"), "b.tif is an input"),
        (("--report", "a.tif", "--overwrite"), "a.tif is an input"),
    ],
)
def test_wrong_usage_loses_nothing(dates, tmp_path, arguments, message):
    images = dates()
    assert message in flow(*arguments, status=2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "b.tif"]
    assert_array_equal([read("a.tif"), read("b.tif")], images)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_map_units_need_a_map(dates):
    dates(crs=None, transform=None)
    assert "no geotransform" in flow("--units", "map", status=2)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("units", ["pixels", "map"])
def test_the_preview_colours_the_direction_in_the_picture(dates, units):
    dates((100, 100))
    assert "full colour is 2.8" in flow(*NEAR, "--units", units, "--preview", "flow.png")
    panel = read("flow.png")[:, :, 408:808]
    assert_allclose(np.median(panel, axis=(1, 2)), (14, 255, 0), atol=4)  # a hue of 117°
    assert 0.01 < (panel.max(axis=0) == 0).mean() < 0.1  # the arrows
    assert_array_equal(panel[:, -35, -35], 255)  # the middle of the wheel


@pytest.mark.parametrize("shape", [(1, 1), (3, 500)])
def test_a_preview_of_nothing(tmp_path, shape):
    for name in "ab":
        write(tmp_path / f"{name}.tif", np.zeros((1, *shape), np.uint8), nodata=0)
    flow("--preview", "flow.png")
    assert np.isnan(read("flow.tif")).all()
    assert (tmp_path / "flow.png").exists()
