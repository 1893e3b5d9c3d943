import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.warp import transform as reproject
from scipy import ndimage

import gpufilt as gf
from tests.support.motion_scenes import texture
from tests.support.rasters import PLACE, command, read, write

GROUND = ndimage.spline_filter(texture((400, 400)), mode="grid-wrap")
SIZE = (96, 112)
NORTH, EAST = -23.0, 14.0
"""How far from its true place a moving raster shows the ground, in metres."""
NEAR = ("--max-shift", 6)
STORED = Path(__file__).parents[1] / "batch" / "stored_v2"

GRIDS = {
    "same": (SIZE, PLACE),
    "offset": ((120, 100), {"transform": Affine(10, 0, 500_152, 0, -10, 5_300_097)}),
    "finer": ((300, 350), {"transform": Affine(10 / 3, 0, 499_990, 0, -10 / 3, 5_300_010)}),
    "coarser": ((60, 60), {"transform": Affine(20, 0, 499_990, 0, -20, 5_300_010)}),
    "south up": (SIZE, {"transform": Affine(10, 0, 500_000, 0, 10, 5_299_040)}),
    "next zone": (
        (130, 130),
        {"crs": "EPSG:32633", "transform": Affine(10, 0, 51_130, 0, -10, 5_317_500)},
    ),
    "geographic": (
        (120, 130),
        {"crs": "EPSG:4326", "transform": Affine(1.3e-4, 0, 8.999, 0, -9e-5, 47.8540)},
    ),
}


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def photographed(size=SIZE, place=PLACE, north=0.0, east=0.0):
    """Three bands: the ground, and the row and column of the usual grid that each pixel shows."""
    place = PLACE | place
    x, y = np.array(rasterio.transform.xy(place["transform"], *np.indices(size).reshape(2, -1)))
    if place["crs"] != PLACE["crs"]:
        x, y = np.array(reproject(place["crs"], PLACE["crs"], x, y))
    where = np.reshape([5_300_000 - y + north, x - east - 500_000], (2, *size)) / 10 - 0.5
    ground = ndimage.map_coordinates(GROUND, where, prefilter=False, mode="grid-wrap")
    return np.float32([ground, *where])


def write_pair(grid="same", **keywords):
    size, place = GRIDS[grid]
    write(Path("a.tif"), photographed()[:1])
    write(Path("b.tif"), photographed(size, place, NORTH, EAST), **place, **keywords)


def register(*arguments, status=0):
    return command("register", "a.tif", "b.tif", "-o", "r.tif", *NEAR, *arguments, status=status)


def found(path="report.json"):
    return gf.Report.load(path).scenes[0].registration


def misplacement(path="r.tif", rim=8):
    _, y, x = read(path) - [np.zeros(SIZE), *np.indices(SIZE)]
    distances = np.hypot(y, x)
    return distances[ndimage.binary_erosion(np.isfinite(distances), iterations=rim)]


@pytest.mark.parametrize("grid", GRIDS)
def test_any_grid_lands_on_the_reference(grid):
    write_pair(grid)
    register("--report", "report.json", "--model", "shift")
    with rasterio.open("r.tif") as result:
        assert (result.shape, result.crs, result.transform) == (SIZE, *PLACE.values())
    assert misplacement().size > 4000
    assert misplacement().max() < 0.1
    assert_allclose(found()["shift"], (2.3, 1.4), atol=0.05)
    assert_allclose(found()["shift_metres"], (NORTH, EAST), atol=0.5)


@pytest.mark.parametrize("grid", GRIDS)
def test_flow_is_measured_on_any_grid(grid):
    write_pair(grid)
    command("flow", "a.tif", "b.tif", "-o", "f.tif", "--max-shift", 4)
    assert_allclose(np.nanmedian(read("f.tif")[:2], axis=(1, 2)), (2.3, 1.4), atol=0.05)
    assert np.isnan(read("f.tif")[:, :, :15]).all() == (grid == "offset")


def test_metres_on_a_geographic_reference():
    size, place = GRIDS["geographic"]
    write(Path("a.tif"), photographed(size, place)[:1], **place)
    write(Path("b.tif"), photographed(SIZE, PLACE, NORTH, EAST))
    register("--report", "report.json", "--model", "shift")
    assert_allclose(found()["shift_metres"], (NORTH, EAST), atol=0.3)


@pytest.mark.slow
def test_every_backend_gives_what_the_function_gives(backend):
    a, b = photographed((40, 40))[:1], photographed((40, 40), PLACE, -13, 4)
    write(Path("a.tif"), a), write(Path("b.tif"), b)
    register("--backend", backend, "--max-shift", 2, "--model", "shift", "--report", "report.json")
    expected = gf.register(a, b, max_shift=2, model="shift", backend="numpy")
    assert_allclose(read("r.tif"), expected.image, atol=0.02)
    assert gf.Report.load("report.json").scenes[0].backend == backend


def test_it_prints_what_it_found_and_resumes():
    write_pair()
    line = "affine model; shift dy 2.30, dx 1.40 pixels (-23.0"
    assert line in register()
    again = register("--report", "report.json")
    assert "0 done, 1 skipped" in again
    assert line in again
    assert found()["matches"] > 100
    assert found()["residual"] < 0.05
    assert "made with other steps" in register("--model", "shift", status=1)
    write(Path("a.tif"), photographed(east=10)[:1])
    assert "a file that they read has changed" in register(status=1)
    assert "dx 0.40" in register("--overwrite")


def test_it_keeps_type_nodata_and_metadata_and_takes_the_place_of_the_reference():
    write(Path("a.tif"), photographed()[:1])
    size, place = GRIDS["offset"]
    pixels = np.uint16(20 * photographed(size, place, NORTH, EAST)[[0, 0]] + 1000)
    pixels[:, 50:54, 40:44] = 7
    with rasterio.open(write(Path("b.tif"), pixels, nodata=7, **place), "r+") as dataset:
        dataset.scales, dataset.offsets, dataset.descriptions = (0.5, 2), (1, 3), ("red", "nir")
        dataset.update_tags(SENSOR="ours", AREA_OR_POINT="Area")
        dataset.update_tags(ns="GEOLOCATION", X_DATASET="longitudes.tif")
    register()
    with rasterio.open("r.tif") as result:
        assert (result.dtypes, result.nodata) == (("uint16",) * 2, 7)
        assert (result.scales, result.offsets) == ((0.5, 2), (1, 3))
        assert (result.descriptions, result.tags()["SENSOR"]) == (("red", "nir"), "ours")
        assert not result.tags(ns="GEOLOCATION")
        is_missing = result.read(1) == 7
    assert is_missing[:, :14].all()
    assert is_missing[38:42, 54:58].all()
    assert is_missing[:, 14:].sum() == 16


def test_what_it_does_not_reach_is_masked_or_transparent():
    write(Path("a.tif"), photographed()[:1])
    grey = np.uint8(photographed(north=NORTH, east=EAST)[:1].clip(0, 255))
    write(Path("b.tif"), grey)
    register()
    is_missing = read("r.tif", masked=True).mask[0]
    assert_array_equal(is_missing, np.pad(np.zeros((94, 111)), [(0, 2), (0, 1)], constant_values=1))

    with rasterio.open(write(Path("b.tif"), np.vstack([grey, grey * 0 + 200])), "r+") as dataset:
        dataset.colorinterp = ColorInterp.gray, ColorInterp.alpha
    register("--overwrite")
    assert_array_equal(read("r.tif")[1], 200 * ~is_missing)


@pytest.mark.parametrize("has_palette", [False, True])
def test_classes_are_never_averaged(has_palette):
    write(Path("a.tif"), photographed()[:1])
    size, place = GRIDS["finer"]
    ground = photographed(size, place, NORTH, EAST)[0]
    classes = 40 * np.digitize(ground, (100, 120, 140, 160))
    pixels = np.uint8([classes] if has_palette else [ground.clip(0, 255), classes])
    with rasterio.open(write(Path("b.tif"), pixels, **place), "r+") as dataset:
        if has_palette:
            dataset.write_colormap(1, {40: (1, 2, 3, 255)})
    assert ("band 2 seems to hold classes" in register()) != has_palette
    with rasterio.open("r.tif") as result:
        assert set(np.unique(result.read(result.count))) == {0, 40, 80, 120, 160}
        assert not has_palette or result.colormap(1)[40] == (1, 2, 3, 255)


@pytest.mark.slow
def test_a_finer_raster_is_smoothed_and_one_of_the_same_size_is_not():
    for grid, (low, high) in {"finer": (0, 0.25), "offset": (0.7, 1)}.items():
        size, place = GRIDS[grid]
        noise = np.random.default_rng(0).normal(size=(1, *size))
        write(Path("a.tif"), photographed()[:1])
        write(Path("b.tif"), np.vstack([photographed(size, place, NORTH, EAST), noise]), **place)
        register("--overwrite")
        assert low < np.nanstd(read("r.tif")[-1]) < high


def test_bands_to_match():
    write(Path("a.tif"), photographed()[::-1])
    write(Path("b.tif"), photographed(north=NORTH, east=EAST)[[1, 0]] * -1)
    assert "dy 2.30, dx 1.40" in register("--band", 2, "--reference-band", 3)
    assert "it has no band 3, only 2" in register("--band", 3, "--overwrite", status=1)


def test_each_scene_fails_by_itself_with_its_reason():
    write_pair()
    write(Path("far.tif"), photographed(), transform=Affine(10, 0, 600_000, 0, -10, 5_300_000))
    write(
        Path("world.tif"), photographed(), crs="EPSG:4326", transform=Affine(1, 0, -170, 0, -1, 0)
    )
    write(Path("other.tif"), np.float32([texture(SIZE, 5)]))
    write(Path("beyond.tif"), photographed(east=150))
    write(Path("complex.tif"), photographed().astype(np.complex64))
    reasons = {
        "far.tif": "it does not overlap the reference",
        "world.tif": "it does not overlap the reference",
        "other.tif": "nothing in it matches the reference within a --max-shift of 6",
        "beyond.tif": "nothing in it matches",
        "complex.tif": "'complex.tif' is complex",
        "broken.tif": "",
    }
    Path("broken.tif").write_text("no raster")
    output = command("register", "a.tif", "b.tif", *reasons, "-o", "out", *NEAR, status=1)
    for name, reason in reasons.items():
        assert f"failed  {name}: {reason}" in output
    assert [path.name for path in Path("out").iterdir()] == ["b.tif"]


def test_a_simpler_model_is_announced_even_if_quiet():
    write(Path("a.tif"), photographed()[:1])
    write(Path("b.tif"), photographed((34, 34), PLACE, NORTH, EAST))
    assert "warning b.tif: the matches do not fix the polynomial model" in register(
        "--model", "polynomial", "-q"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--max-shift", 0), "--max-shift 0.0 is out of range"),
        (("--band", 0), "--band 0 is out of range"),
        (("--band", 2), "a.tif cannot be read: it has no band 2"),
        (("-o", "a.tif", "--overwrite"), "a.tif is an input"),
        (("-o", "b.tif", "--overwrite"), "b.tif is an input"),
        (("--report", "a.tif", "--overwrite"), "a.tif is an input"),
    ],
)
def test_wrong_usage_loses_nothing(tmp_path, arguments, message):
    write_pair()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in register(*arguments, status=2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_without_a_map():
    write(Path("a.tif"), photographed()[:1], crs=None, transform=None)
    write(Path("b.tif"), photographed((80, 90), PLACE, NORTH, EAST), crs=None, transform=None)
    assert "dy 2.30, dx 1.40 pixels; residual" in register()
    write(Path("a.tif"), photographed()[:1])
    assert "'b.tif' has no geotransform" in register("--overwrite", status=1)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("place", "warning"),
    [
        ({"crs": None}, "only one raster has a coordinate system"),
        ({"transform": None, "gcps": [GroundControlPoint(0, 0, 5e5, 53e5)]}, "on first pixel"),
    ],
)
def test_an_assumed_placement_is_warned_of(place, warning):
    write_pair()
    assert warning not in register()
    write(Path("b.tif"), photographed(), **place)
    assert warning in register("--overwrite", "--quiet")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_the_preview_has_fringes_only_before():
    write_pair()
    register("--preview", "p.png")
    red, green, _ = read("p.png").astype(int)
    before, after = np.array_split(np.abs(red - green), 2, axis=1)
    assert np.median(before) > 10 * np.median(after)


@pytest.mark.slow
def test_a_large_scene_streams_within_its_memory_without_seams():
    size, tiled = (2000, 3400), {"tiled": True, "blockxsize": 256, "blockysize": 256}
    ground = np.tile(texture((1000, 1700)), (2, 2))
    write(Path("a.tif"), np.float32([ground]), **tiled)
    moving = np.float32([np.roll(ground, (4, -3), axis=(0, 1)), *np.indices(size)])
    write(
        Path("b.tif"), moving, transform=Affine(10, 0.017, 500_000, 0.017, -10, 5_300_000), **tiled
    )
    del ground, moving
    tracemalloc.start()
    try:
        register("--memory", "64MiB", "--jobs", 2, "--model", "flow", "--interpolation", "linear")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 64 << 20
    shifts = (read("r.tif")[1:] - np.indices(size))[:, 8:-8, 8:-8]
    assert np.abs(shifts - np.reshape((4, -3), (2, 1, 1))).max() < 0.02


def test_a_stored_report_and_result_still_open():
    stored = json.loads((STORED / "registration.json").read_text())["scenes"][0]["registration"]
    assert found(STORED / "registration.json") == stored
    assert stored["model"] == "shift"
    with rasterio.open(STORED / "registered.tif") as result:
        assert json.loads(result.tags()["GPUFILT"])["registration"] == stored


def test_the_refusal_to_warp_a_palette_names_what_works():
    classes = np.random.default_rng(0).integers(0, 4, (1, 8, 8), np.uint8)
    write(Path("a.tif"), classes)
    with rasterio.open("a.tif", "r+") as dataset:
        dataset.write_colormap(1, {i: (60 * i, 0, 0, 255) for i in range(4)})
    halve = "affine_warp([[2,0,0],[0,2,0]], shape=(4,4), interpolation='nearest')"
    arguments = "run", "a.tif", "-o", "r.tif", "-f", halve
    assert "--dtype same" in command(*arguments, status=1)
    command(*arguments, "--dtype", "same")
    assert_array_equal(read("r.tif"), classes[:, ::2, ::2])
