import json

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

import gpufilt as gf
from tests.support.motion_scenes import pair
from tests.support.rasters import PLACE, command, read, write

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
    assert np.abs(read("back.tif") - gf.warp(b, *SHIFT))[INNER].mean() < 2  # of some thousands


def test_the_registered_image_keeps_its_bands_and_shows_what_it_lacks(dates, tmp_path):
    a, b = dates()
    write(tmp_path / "a.tif", np.concatenate([a * 0 + 7, a]), nodata=0)
    write(tmp_path / "b.tif", np.concatenate([2 * b, b]), nodata=0)
    flow(*NEAR, "--band", 2, "--registered", "back.tif")
    with rasterio.open("back.tif") as dataset:
        back = dataset.read()
        assert (dataset.dtypes, dataset.nodata) == (("uint16",) * 2, 0)
    assert np.abs(back - gf.warp(read("b.tif"), *SHIFT))[INNER].mean() < 3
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
    outside = {"mode": "constant", "cval": np.nan, "dtype": np.uint16, "out_nodata": 0}
    assert_allclose(read("back.tif"), gf.warp(b, whole.dy, whole.dx, **outside), atol=1)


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


@pytest.mark.parametrize(
    ("width", "place", "message"),
    [
        (60, {}, "their sizes are 64 x 48 and 60 x 48 pixels"),
        (64, {"crs": "EPSG:32633"}, "coordinate systems are EPSG:32632 and EPSG:32633"),
        (64, {"transform": Affine(20, 0, 500_000, 0, -20, 5_300_000)}, "(10, -10) and (20, -20)"),
        (
            64,
            {"transform": Affine(10, 0, 500_005, 0, -10, 5_299_970)},
            "0.5 columns and 3 rows",
        ),
    ],
)
def test_different_grids_are_explained(dates, tmp_path, width, place, message):
    write(tmp_path / "b.tif", dates()[1][..., :width], **place)
    assert message in flow(status=1)
    assert not (tmp_path / "flow.tif").exists()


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
