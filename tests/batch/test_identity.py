"""A stale result is never taken for current, and a current one is not made again."""

import json
import os
import shutil
import threading
import zipfile
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.io.identity import files, source
from gpufilt.io.tiff.block_writer import BlockWriter
from tests.batch.sources import write_vrt, write_zarr
from tests.support.rasters import SMOOTH, command, failure, filtered, pixels, read, write

OLD, NEW = pixels((1, 60, 70)), pixels((1, 60, 70), seed=1)
RESULT = Path("out/result.tif")


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RESULT.parent.mkdir()


def status(name, **keywords):
    (scene,) = gf.process(name, RESULT, SMOOTH, overwrite=True, **keywords).scenes
    return scene.error or scene.status


def backdate(folder=Path()):
    """Give every input one time, as unpacking an archive may."""
    for path in folder.rglob("*"):
        if RESULT.parent not in path.parents:
            os.utime(path, (0, 86400))


def make_source(kind, image):
    """Write a raster of this kind, and return its name."""
    tile = write(Path("tile.tif"), image)
    if kind in ("zarr", "zarr array", "vrt of zarr"):
        write_zarr(Path("cube.zarr"), image[0])
    elif kind == "zip":
        with zipfile.ZipFile("all.zip", "w") as archive:
            archive.writestr(zipfile.ZipInfo("tile.tif"), tile.read_bytes())
    elif kind in ("netCDF", "MRF"):
        options = {"COMPRESS": "NONE"} if kind == "MRF" else {}
        write(tile, np.int16(image))
        rasterio.shutil.copy(tile, f"cube.{kind}", driver=kind, **options)
    return {
        "file": lambda: "tile.tif",
        "nested vrt": lambda: write_vrt(Path("a.vrt"), write_vrt(Path("b.vrt"), tile)),
        "vrt of zarr": lambda: write_vrt(Path("a.vrt"), "cube.zarr"),
        "inline vrt": lambda: f"vrt://{write_vrt(Path('b.vrt'), tile)}?bands=1",
        "zarr": lambda: "cube.zarr",
        "zarr array": lambda: 'ZARR:"cube.zarr":/cube',
        "zip": lambda: "/vsizip/{all.zip}/tile.tif",
        "netCDF": lambda: 'NETCDF:"cube.netCDF":Band1',
        "MRF": lambda: "cube.MRF",
    }[kind]()


@pytest.mark.parametrize(
    "kind",
    [
        "file",
        "nested vrt",
        "vrt of zarr",
        "inline vrt",
        "zarr",
        "zarr array",
        "zip",
        "netCDF",
        "MRF",
    ],
)
def test_new_pixels_are_noticed_though_no_name_size_or_time_differs(kind):
    for image in (OLD, NEW):
        name = make_source(kind, image)
        backdate()
        assert [status(name), status(name)] == ["done", "skipped"]
        assert_allclose(read(RESULT), SMOOTH(image), rtol=1e-6)


def test_the_mask_of_a_vrt_and_the_sidecar_of_its_source_count():
    write(Path("tile.dat"), OLD, driver="ENVI")
    write(Path("mask.tif"), np.full_like(OLD, 255))
    name = write_vrt(Path("a.vrt"), "tile.dat", mask="mask.tif")
    assert status(name) == "done"
    write(Path("mask.tif"), np.uint16(np.median(OLD) < OLD) * 255)
    assert status(name) == "done"
    header = Path("tile.hdr")
    header.write_text(header.read_text().replace("byte order = 0", "byte order = 1"))
    assert [status(name), status(name)] == ["done", "skipped"]


@pytest.mark.parametrize(
    "content", ["<GeoTransform>7,1,0,0,0,-1</GeoTransform>", "<SRS>EPSG:4326</SRS>"]
)
def test_a_sidecar_that_comes_or_goes_counts(content):
    filtered(write(Path("a.tif")), output=RESULT)
    Path("a.tif.aux.xml").write_text(f"<PAMDataset>{content}</PAMDataset>")
    assert [status("a.tif"), status("a.tif")] == ["done", "skipped"]
    Path("a.tif.aux.xml").unlink()
    assert status("a.tif") == "done"


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.png", "PNG")])
def test_what_a_viewer_adds_does_not_count(name, driver):
    filtered(write(Path(name), driver=driver), output=RESULT)
    with rasterio.open(name) as dataset:
        dataset.stats()
    write(Path(f"{name}.ovr"), pixels((2, 30, 35)))
    assert "STATISTICS_MEAN" in Path(f"{name}.aux.xml").read_text()
    assert status(name) == "skipped"


@pytest.mark.parametrize("row", [0, 777, 1499])
def test_a_twin_that_differs_in_one_pixel_is_told_from_a_copy(row):
    image = np.ones((1, 1500, 1500), np.uint16)
    assert write(Path("a/B04.tif"), image).stat().st_size > files._PIECE_BYTES
    image[0, row, 777] += 1
    write(Path("b/B04.tif"), image)
    backdate()
    shutil.copytree("a", "copy")
    statuses = [status(f"{name}/B04.tif", jobs=n + 1) for n, name in enumerate(["a", "copy", "b"])]
    assert statuses == ["done", "skipped", "done"]


def test_a_large_source_that_an_earlier_release_digested_in_one_go_is_recognised(monkeypatch):
    monkeypatch.setattr(files, "_PIECE_BYTES", 100)
    shutil.copytree(Path(__file__).with_name("stored_v1"), ".", dirs_exist_ok=True)
    shutil.copy(Path(__file__).with_name("stored_v2") / "result.tif", ".")
    os.utime("scene.tif", (0, 0))
    arguments = ("scene.tif", "-o", "result.tif", "--recipe", "recipe.txt", "--dtype", "same")
    assert "1 skipped" in command("run", *arguments)


def test_a_large_source_is_sampled_and_an_untouched_one_is_not_read(monkeypatch):
    monkeypatch.setattr(source, "MAX_DIGESTED_BYTES", 1000)
    monkeypatch.setattr(source, "_LOCAL_SAMPLES", 4)
    reads, original = [], files._digest_bytes
    monkeypatch.setattr(files, "_digest_bytes", lambda *a: reads.append(a[2]) or original(*a))
    for seed, folder in enumerate("ab"):
        write(Path(folder, "B04.tif"), pixels((1, 300, 300), seed=seed))
    backdate()
    assert status("a/B04.tif") == "done"
    files._digest_local.cache_clear()
    assert status("a/B04.tif") == "skipped"
    assert reads == [4]
    assert status("b/B04.tif") == "done"


def test_a_raster_in_memory():
    with rasterio.MemoryFile(filename="a.tif") as file:
        for image in (OLD, NEW):
            rasterio.shutil.copy(write(Path("a.tif"), image), file.name, driver="GTiff")
            assert [status(file.name), status(file.name)] == ["done", "skipped"]
            assert_allclose(read(RESULT), SMOOTH(image), rtol=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        ("run", "a.tif", "-f", "directional_derivative('b.vrt')"),
        ("flow", "a.tif", "b.vrt", "--max-shift", 2, "--registered", "out/back.tif"),
        ("flow", "b.vrt", "a.tif", "--max-shift", 2, "--registered", "out/back.tif"),
    ],
    ids=["aux input", "moving", "reference"],
)
def test_every_raster_that_is_read_counts(arguments):
    write(Path("a.tif"), OLD)
    write_vrt(Path("b.vrt"), write_vrt(Path("c.vrt"), "tile.tif"))
    for image in (OLD, np.roll(OLD, 1, axis=-1)):  # an unrelated image could not be registered
        write(Path("tile.tif"), image)
        backdate()
        assert " 0 skipped" in command(*arguments, "-o", RESULT, "--overwrite")
        printed = command(*arguments, "-o", RESULT, "--overwrite")
        assert "0 done" in printed
        assert "--force remakes" in printed
    assert " 0 skipped" in command(*arguments, "-o", RESULT, "--force")


def test_a_tag_of_version_1_holds_until_a_file_that_it_left_out_changes():
    name = make_source("nested vrt", OLD)
    backdate()
    with rasterio.open(filtered(name, output=RESULT), "r+") as result:
        tag = json.loads(result.tags()["GPUFILT"])
        del tag["fingerprints"]
        result.update_tags(GPUFILT=json.dumps(tag | {"version": 1}))
    os.utime(RESULT, (0, 2 * 86400))
    assert status(name) == "skipped"
    write(Path("tile.tif"), NEW)
    assert status(name) == "done"


def test_a_tag_of_version_1_does_not_pass_for_a_twin_in_another_place():
    stored = Path(__file__).with_name("stored_v1")
    shutil.copytree(stored, ".", dirs_exist_ok=True)
    with rasterio.open(stored / "scene.tif") as scene:
        east = np.float64(scene.transform.c)
    content = Path("scene.tif").read_bytes()
    Path("scene.tif").write_bytes(content.replace(east.tobytes(), (east + 1e5).tobytes()))
    os.utime("scene.tif", (0, 0))
    arguments = ("scene.tif", "-o", "result.tif", "--recipe", "recipe.txt", "--dtype", "same")
    assert "another source" in command("run", *arguments, status=1)


@pytest.fixture
def meanwhile(monkeypatch):
    """Return a function that takes what is to happen once the first block is written."""
    actions, original, lock = [], BlockWriter.write, threading.Lock()

    def write_block(*arguments):
        original(*arguments)
        with lock:  # or another scene could end, rightly, while the action is under way
            while actions:
                actions.pop()()

    monkeypatch.setattr(BlockWriter, "write", write_block)
    return actions.append


@pytest.mark.parametrize("kind", ["file", "nested vrt", "zarr"])
def test_a_source_that_changes_during_the_run_fails(kind, meanwhile):
    name = make_source(kind, OLD)
    backdate()
    meanwhile(lambda: (make_source(kind, NEW), backdate()))
    assert "changed during the run" in failure(name, output=RESULT)


def test_an_aux_input_that_changes_fails_the_scenes_from_then_on(meanwhile):
    for name in ("in/a.tif", "in/b.tif", "in/c.tif", "angles.tif"):
        write(Path(name), OLD)
    backdate()
    meanwhile(lambda: write(Path("new.tif"), NEW).replace("angles.tif"))
    step = "directional_derivative('angles.tif')"
    printed = command("run", "in", "-o", "out", "-f", step, "--jobs", 1, status=1)
    assert printed.count("angles.tif changed during the run") == 3


@pytest.mark.parametrize("folder", ["", "/undated", "/dynamic"])
def test_a_url_that_changes_during_the_run_fails(url, folder, meanwhile):
    write(Path("a.tif"), OLD)
    backdate()
    meanwhile(lambda: write(Path("a.tif"), NEW))
    assert "changed during the run" in failure(f"{url}{folder}/a.tif", output=RESULT)
    assert status(f"{url}{folder}/a.tif") == "done"


@pytest.mark.parametrize("form", ["plain", "password", "header", "options", "signed", "vrt", "zip"])
def test_one_process_sees_the_new_content_of_a_url(url, form):
    name = {
        "plain": f"{url}/tile.tif",
        "password": f"{url.replace('//', '//me:pw@')}/private/tile.tif",
        "header": f"{url}/private/tile.tif",
        "options": f"/vsicurl?url={quote(f'{url}/tile.tif', safe='')}&max_retry=1",
        "signed": "/vsicurl?max_retry=1&url=" + quote(f"{url}/tile.tif?sig=1", safe=""),
        "vrt": write_vrt(Path("a.vrt"), f"/vsicurl/{url}/tile.tif"),
        "zip": f"zip+{url}/all.zip!tile.tif",
    }[form]
    settings = {"GDAL_HTTP_HEADERS": "Authorization: Bearer x"} if form == "header" else {}
    for image in (OLD, NEW):
        make_source("zip", image)
        backdate()
        with rasterio.Env(**settings):
            assert [status(name), status(name)] == ["done", "skipped"]
        assert_allclose(read(RESULT), SMOOTH(image), rtol=1e-6)


def test_a_url_that_tells_no_time_matches_nothing(url):
    write(Path("a.tif"))
    assert [status(f"{url}/undated/a.tif") for _ in range(2)] == ["done", "done"]
    assert "does not tell whether it has changed" in failure(f"{url}/undated/a.tif", output=RESULT)


def test_urls_that_differ_in_their_queries_only(url):
    write(Path("a.tif"), np.concatenate([OLD, NEW]))
    write(Path("b.tif"), np.concatenate([NEW, OLD]))
    backdate()
    assert [status(f"{url}/get?id={name}.tif") for name in "aab"] == ["done", "skipped", "done"]
    names = (f"vrt:///vsicurl/{url}/a.tif?bands={band}" for band in (1, 1, 2))
    assert list(map(status, names)) == ["done", "skipped", "done"]


def test_an_argument_that_was_added_later_leaves_a_result_up_to_date(tmp_path):
    source, output = write(tmp_path / "radar.tif"), tmp_path / "smooth.tif"
    run = ("run", source, "-o", output, "-f")
    command(*run, "despeckle(4)")
    with rasterio.open(output, "r+") as file:
        tag = json.loads(file.tags()["GPUFILT"])
        del tag["steps"][0]["arguments"]["decibels"]
        file.update_tags(GPUFILT=json.dumps(tag))
    command(*run, "despeckle(4)")
    assert "other steps" in command(*run, "despeckle(4, decibels=True)", status=1)
