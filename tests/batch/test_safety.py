"""Nothing is lost, and nothing partial gets a final name."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.batch import provenance
from gpufilt.io import atomic
from gpufilt.io.tiff.gdal_writer import check_complete
from tests.batch.sources import write_vrt
from tests.support.rasters import SMOOTH, command, failure, filtered, pixels, read, write

STORED = Path(__file__).parent / "stored_v1"

# This script prints a line for each block that it writes, and is slow enough to be interrupted.
STALLING = """
import sys, time
from gpufilt.io.tiff.block_writer import BlockWriter
from gpufilt.cli import main
original = BlockWriter.write
def write(*arguments):
    original(*arguments)
    print(flush=True)
    time.sleep(0.3)
BlockWriter.write = write
main(sys.argv[1:])
"""

LIMITED = """
import resource, sys, gpufilt as gf
smooth = gf.Pipeline().then(gf.gaussian, 2)
for limit in sys.argv[4:]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit), resource.RLIM_INFINITY))
    for cog in (False, True):
        options = {"LEVEL" if cog else "ZLEVEL": 2} if sys.argv[3] == "GDAL" else {}
        report = gf.process(*sys.argv[1:3], smooth, cog=cog, creation_options=options)
        print(report.scenes[0].error)
"""


def status(source, output, pipeline=SMOOTH, **keywords):
    return gf.process(source, output, pipeline, **keywords).scenes[0].status


def test_the_tag_tells_how_the_result_was_made(tmp_path):
    path = write(tmp_path / "a.tif", nodata=0)
    os.utime(path, (0, 86400.5))
    with rasterio.open(filtered(path, dtype="same")) as result:
        tag = json.loads(result.tags()["GPUFILT"])
    assert [sorted(it) for it in tag.pop("fingerprints")] == [["content", "files", "stamp"]]
    arguments = {"sigma": 2, "order": 0, "truncate": 4, "axes": [-2, -1], "mode": "reflect"}
    assert tag == {
        "format": "gpufilt-tag",
        "version": 2,
        "gpufilt": gf.__version__,
        "steps": [{"filter": "gaussian", "arguments": arguments | {"cval": 0}}],
        "options": {
            "bands": [1, 2],
            "nodata": 0,
            "dtype": "uint16",
            "out_nodata": 0,
            "creation_options": {},
            "cog": False,
        },
        "source": {
            "name": "a.tif",
            "size": path.stat().st_size,
            "modified": "1970-01-02T00:00:00.500000+00:00",
        },
    }


@pytest.mark.parametrize("version", [1, 2])
def test_what_an_earlier_release_stored_still_opens(tmp_path, version):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    shutil.copy(STORED.with_name(f"stored_v{version}") / "result.tif", tmp_path)
    os.utime(tmp_path / "scene.tif", (0, 0))
    printed = command(
        *("run", tmp_path / "scene.tif", "-o", tmp_path / "result.tif"),
        *("--recipe", tmp_path / "recipe.txt", "--dtype", "same"),
    )
    assert "1 skipped" in printed
    report = gf.Report.load(STORED / "report.json")
    assert [(scene.input, scene.status, scene.pixels) for scene in report.scenes] == [
        ("scene.tif", "done", 64),
        ("absent.tif", "failed", 0),
    ]


@pytest.mark.parametrize("overwrite", [False, True])
def test_what_is_finished_is_skipped(tmp_path, overwrite):
    output = filtered(path := write(tmp_path / "a.tif"))
    made = output.stat().st_mtime_ns
    same = gf.Pipeline().then("gaussian", 2.0, truncate=4)
    assert status(path, output, same, tile=32, backend="numpy", overwrite=overwrite) == "skipped"
    assert output.stat().st_mtime_ns == made


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"pipeline": gf.Pipeline().then(gf.gaussian, 2, mode="wrap")}, "other steps"),
        ({"dtype": "same"}, "other options"),
        ({"nodata": 5}, "other options"),
        ({"bands": [1]}, "other options"),
        ({"cog": True}, "other options"),
        ({"creation_options": {"COMPRESS": "LZW"}}, "other options"),
    ],
)
def test_any_other_result_needs_overwrite(tmp_path, change, reason):
    before = (output := filtered(path := write(tmp_path / "a.tif"))).read_bytes()
    assert reason in failure(path, **change)
    assert output.read_bytes() == before
    assert filtered(path, **change, overwrite=True).read_bytes() != before


@pytest.mark.parametrize("changed", ["a.tif", "a.tif.msk"])
def test_a_changed_source_is_noticed(tmp_path, changed):
    path = write(tmp_path / "a.tif")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as dataset:
        dataset.write_mask(True)
    filtered(path)
    os.utime(tmp_path / changed, (0, 0))
    assert "the source has changed" in failure(path)


def test_a_changed_array_argument_is_noticed(tmp_path):
    path, mask = write(tmp_path / "a.tif"), np.ones((17, 17))
    output = filtered(path, gf.Pipeline().then(gf.correlate, mask))
    assert status(path, output, gf.Pipeline().then(gf.correlate, mask)) == "skipped"
    mask[3, 3] = 2
    assert "other steps" in failure(path, gf.Pipeline().then(gf.correlate, mask))


def test_a_function_as_an_argument_is_never_taken_to_be_the_same(tmp_path):
    path = write(tmp_path / "a.tif")
    pipeline = gf.Pipeline().then("fft_filter", lambda y, x: 1 + 0 * x * y)
    filtered(path, pipeline)
    assert "cannot be compared" in failure(path, pipeline)


def test_a_result_of_another_release_is_made_again_only_with_overwrite(tmp_path, monkeypatch):
    output = filtered(path := write(tmp_path / "a.tif"))
    monkeypatch.setattr(provenance, "__version__", "99.0")
    assert [status(path, output, overwrite=it) for it in (False, True)] == ["skipped", "done"]


def test_force_makes_a_result_again_and_overwrite_names_it(tmp_path, caplog):
    output = filtered(path := write(tmp_path / "a.tif"))
    with rasterio.open(output, "r+") as result:  # damage that leaves the tag whole
        result.write(np.zeros((2, 60, 70), np.float32))
    assert status(path, output) == "skipped"
    assert "force" not in caplog.text
    assert status(path, output, overwrite=True) == "skipped"
    assert "force=True" in caplog.text
    assert_allclose(read(filtered(path, force=True)), SMOOTH(pixels()), rtol=1e-6)
    assert read(filtered(path, force=True, dtype="same")).dtype == np.uint16


def test_a_file_that_is_not_ours_is_kept_and_its_sidecars_go_with_it(tmp_path):
    path, output = write(tmp_path / "a.tif"), tmp_path / "result.tif"
    output.write_text("a thesis")
    (tmp_path / "result.tif.aux.xml").write_text("<PAMDataset><SRS>EPSG:4326</SRS></PAMDataset>")
    assert "gpufilt did not make it" in failure(path)
    assert output.read_text() == "a thesis"
    with rasterio.open(filtered(path, overwrite=True)) as result:
        assert result.crs == "EPSG:32632"


@pytest.mark.parametrize("alias", ["same", "folder", "symlink", "hardlink", "vrt", "page"])
def test_an_input_is_never_overwritten(tmp_path, alias):
    source = output = path = write(tmp_path / "a.tif")
    before = path.read_bytes()
    if alias == "folder":
        output = tmp_path
    elif alias.endswith("link"):
        getattr(output := tmp_path / "b.tif", f"{alias}_to")(path)
    elif alias == "vrt":
        rasterio.shutil.copy(path, source := tmp_path / "a.vrt", driver="VRT")
    elif alias == "page":
        source = f"GTIFF_DIR:1:{path}"
    with pytest.raises(ValueError, match="is an input, and is never overwritten"):
        gf.process(source, output, SMOOTH, overwrite=True)
    assert path.read_bytes() == before


@pytest.mark.parametrize("route", ["nested", "mask", "inline", "page", "other scene", "aux input"])
def test_nor_is_an_input_at_any_depth(tmp_path, route):
    before = (tile := write(tmp_path / "tile.tif")).read_bytes()
    write(tmp_path / "other.tif")
    inner = write_vrt(tmp_path / "inner.vrt", "tile.tif")
    outer = write_vrt(tmp_path / "outer", "inner.vrt")
    arguments = {
        "nested": [write_vrt(tmp_path / "tile.vrt", "outer")],
        "mask": [write_vrt(tmp_path / "tile.mask", "other.tif", mask="inner.vrt")],
        "inline": [f"vrt://{write_vrt(tmp_path / 'tile.v', inner)}?bands=1"],
        "page": [write_vrt(tmp_path / "tile.page", f"GTIFF_DIR:1:{tile}")],
        "other scene": [write(tmp_path / "in" / "tile.tif"), outer],
        "aux input": [
            write(tmp_path / "in" / "tile.tif"),
            "-f",
            f"warp('{outer}', 0, max_shift=1)",
        ],
    }[route]
    printed = command("run", *arguments, "-o", tmp_path, "-f", "box(3)", "--force", status=2)
    assert "tile.tif is an input" in printed
    assert tile.read_bytes() == before


@pytest.mark.parametrize("name", ["result.tif.ovr", "result.tif.msk", ".result.tif.part"])
def test_nor_is_an_input_that_looks_like_a_leftover_of_the_result(tmp_path, name):
    with pytest.raises(ValueError, match=f"{name} is an input"):
        filtered(write(tmp_path / name), force=True)
    assert_allclose(read(tmp_path / name), pixels())


@pytest.mark.parametrize(
    ("ending", "cog"),
    [
        (signal.SIGINT, False),
        (signal.SIGTERM, True),
        (signal.SIGKILL, False),
        (signal.SIGKILL, True),
    ],
)
def test_an_interrupted_run_leaves_no_result_and_the_next_one_finishes(tmp_path, ending, cog):
    image = pixels((1, 2048, 512))
    path, folder = write(tmp_path / "a.tif", image), tmp_path / "out"
    arguments = ["run", path, "-o", folder, "-f", "gaussian(2)", "--tile", "256", "--jobs", "1"]
    arguments += ["--cog"] * cog
    with subprocess.Popen(
        [sys.executable, "-c", STALLING, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdout.readline()
        process.send_signal(ending)
        _, errors = process.communicate()
    assert b"Traceback" not in errors
    is_killed = ending == signal.SIGKILL
    assert process.returncode == (-ending if is_killed else 130)
    leftovers = {".a.tif.part", ".a.tif.tiles.part"} if cog else {".a.tif.part"}
    assert {path.name for path in folder.iterdir()} == (leftovers if is_killed else set())
    command(*arguments)
    assert [path.name for path in folder.iterdir()] == ["a.tif"]
    assert_allclose(read(folder / "a.tif"), SMOOTH(image), rtol=1e-6)


def test_an_interruption_ends_a_long_iteration_between_its_steps(tmp_path, request):
    previous, steps = signal.signal(signal.SIGINT, signal.default_int_handler), []
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))

    def progress(done, total):
        steps.append(done)
        if done == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    pipeline = gf.Pipeline().then(gf.perona_malik, 1e5, contrast=5, progress=progress)
    with pytest.raises(KeyboardInterrupt):
        gf.process(write(tmp_path / "a.tif"), tmp_path / "out", pipeline)
    assert steps[-1] < 100_000
    assert list((tmp_path / "out").iterdir()) == []


@pytest.mark.parametrize("encoder", ["gpufilt", "GDAL"])
def test_a_disk_that_fills_at_any_moment_leaves_no_result(tmp_path, encoder):
    """A limit on file size stands in for a full disk. The last bytes are written at closing."""
    path = write(tmp_path / "a.tif", pixels((1, 300, 600)))
    options = {"ZLEVEL": 2} if encoder == "GDAL" else {}
    size = filtered(path, creation_options=options).stat().st_size
    limits = [100, 5000, size // 2, size - 20000, size - 100, size - 1]
    arguments = [sys.executable, "-c", LIMITED, path, tmp_path / "out", encoder, *map(str, limits)]
    errors = subprocess.run(arguments, capture_output=True, text=True).stdout.splitlines()
    assert len(errors) == 2 * len(limits)
    assert all(error.startswith("cannot write the result: ") for error in errors)
    assert list((tmp_path / "out").iterdir()) == []


def test_the_check_finds_a_block_that_is_absent(tmp_path):
    image = pixels((1, 300, 600))
    image[:, :256, :256] = 0
    with pytest.raises(OSError, match="did not reach the disk"):
        check_complete(write(tmp_path / "a.tif", image, tiled=True, sparse_ok=True), 1)


def test_two_runs_do_not_write_one_result(tmp_path):
    path = write(tmp_path / "a.tif")
    with atomic.temporary_file(tmp_path / "result.tif") as theirs:
        theirs.write_text("in the making")
        assert "another process is writing" in failure(path)
        assert theirs.read_text() == "in the making"


def test_gdal_is_left_as_it_was(tmp_path):
    before = rasterio.env.get_gdal_config("GDAL_CACHEMAX")
    filtered(write(tmp_path / "a.tif"))
    assert rasterio.env.get_gdal_config("GDAL_CACHEMAX") == before
    assert rasterio.env.get_gdal_config("GDAL_READDIR_LIMIT_ON_OPEN") is None
