import json
import os
import pty
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from gpufilt.cli import progress
from tests.batch.sources import write_vrt
from tests.support.rasters import command, pixels, read, write


@pytest.fixture(autouse=True)
def _beside_a_scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.tif")


def run(*arguments, **keywords):
    return command("run", "a.tif", "-o", "b.tif", *arguments, **keywords)


def test_steps_follow_the_recipe_and_every_option_arrives(tmp_path):
    (tmp_path / "recipe.txt").write_text("box(3)")
    flags = "--dtype int16 --nodata 100 --out-nodata -5 --bands 2 --co COMPRESS=LZW --tile 32"
    more = "--backend numpy --jobs 1 --memory 64MiB --quiet"
    assert run("-f", "unsharp(1)", "--recipe", "recipe.txt", *flags.split(), *more.split()) == ""
    pipeline = gf.Pipeline().then(gf.box, 3).then(gf.unsharp, 1)
    with rasterio.open("b.tif") as result:
        assert (result.nodata, result.compression.name) == (-5, "lzw")
        expected = pipeline(pixels()[1:], nodata=100, out_nodata=-5)
        assert_allclose(result.read(), expected, atol=0.501)


def test_a_log_has_a_line_a_scene_and_a_summary(tmp_path):
    (tmp_path / "bad.tif").write_text("no")
    arguments = ["run", "a.tif", "bad.tif", "-o", "out", "-f", "box(3)", "--report", "r.json"]
    *lines, summary = command(*arguments, status=1).splitlines()
    assert sorted(line.split()[:2] for line in lines) == [["done", "a.tif"], ["failed", "bad.tif:"]]
    assert summary.startswith("1 done, 0 skipped, 1 failed")
    assert "megapixels/s on cpu; busy: read" in summary

    saved = json.loads((tmp_path / "r.json").read_text())
    assert (saved["format"], saved["version"]) == ("gpufilt-report", 1)
    assert [scene["pixels"] for scene in saved["scenes"]] == [2 * 60 * 70, 0]
    assert str(gf.Report.load("r.json")) == summary
    assert "0 done, 1 skipped, 1 failed" in command(*arguments, status=1)


def test_a_long_scene_tells_its_progress_in_a_log(monkeypatch, tmp_path):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    write(tmp_path / "a.tif", pixels((1, 512, 512)))
    shares = [
        line.split(",")[0].strip() for line in run("-f", "box(3)", "--tile", 256).splitlines()
    ]
    assert shares[:4] == ["25%", "50%", "75%", "100%"]


def test_a_terminal_shows_a_bar():
    ours, theirs = pty.openpty()
    arguments = [sys.executable, "-m", "gpufilt", "run", "a.tif", "-o", "b.tif", "-f", "box(3)"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    subprocess.run(arguments, stderr=theirs, stdout=theirs, env=environment, check=True)
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours), os.close(theirs)
    assert "100%, 1 of 1 scenes" in shown
    assert "megapixels/s, 0:00:00 left" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "give a step"),
        ("-f gausian(2)", "did you mean 'gaussian'?"),
        ("-f box(3) --bands 1,x", "not a list of whole numbers"),
        ("-f box(3) --nodata none", "'none' is not a number"),
        ("-f box(3) --dtype uint8 --out-nodata 256", "--out-nodata 256 does not fit"),
        ("-f box(3) --memory 512", "--memory '512' is less than 1 MiB"),
        ("-f box(3) --co LZW", "not KEY=VALUE"),
        ("-f box(3) --preview a.jpg", "must end in .png"),
        ("-f box(3) --report a.tif --overwrite", "is an input"),
        ("-f box(3) --report b.tif", "named for two purposes"),
        pytest.param(
            "-f box(3) --devices 99",
            "GPU",
            marks=pytest.mark.skipif(not find_spec("cupy"), reason="needs CuPy"),
        ),
    ],
)
def test_wrong_usage(tmp_path, arguments, message):
    assert message in run(*arguments.split(), status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


@pytest.mark.parametrize(("flag", "name"), [("--preview", "p.png"), ("--report", "r.json")])
def test_only_our_own_preview_or_report_is_replaced_without_a_flag(tmp_path, flag, name):
    write(tmp_path / name, pixels((1, 4, 4), np.uint8), driver="PNG")
    assert "--overwrite replaces it" in run("-f", "box(3)", flag, name, status=2)
    run("-f", "box(3)", flag, name, "--overwrite")
    run("-f", "box(3)", flag, name)


def test_a_preview_shows_an_angle_as_hue_and_coherence_as_saturation(tmp_path):
    y, x = np.mgrid[:300, :300]
    image = np.select([x < 100, x < 200], [np.sin(x), np.sin(y)], 0)
    write(tmp_path / "a.tif", image[None].astype(np.float32))
    run("-f", "orientation(2)", "--preview", "p.png")
    panel = read("p.png")[:, :300, 308:608]
    assert_array_equal(panel[:, 150, [50, 150, 250]].T, [[255, 0, 0], [0, 255, 255], [255] * 3])


def test_an_image_argument_is_a_raster_with_its_own_nodata(tmp_path):
    angles = np.linspace(0, 3, 60 * 70, dtype=np.float32).reshape(1, 60, 70)
    angles[:, :9, :9] = -1
    write(tmp_path / "angles.tif", angles, nodata=-1)
    run("-f", "directional_derivative('angles.tif')", "--tile", 32)
    expected = gf.directional_derivative(pixels(), np.ma.masked_equal(angles, -1))
    assert np.isnan(expected).any()
    assert_allclose(read("b.tif"), expected, atol=1e-4)


def test_a_tensor_is_a_raster_of_three_bands(tmp_path):
    tensor = np.random.default_rng(0).uniform(0, 0.3, (3, 60, 70)).astype(np.float32)
    write(tmp_path / "tensor.tif", tensor)
    run("-f", "diffusion_step('tensor.tif', 1)", "--tile", 32)
    assert_allclose(read("b.tif"), gf.diffusion_step(pixels(), tensor, 1), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image": pixels((1, 60, 71))}, "their sizes are 70 x 60 and 71 x 60 pixels"),
        ({"crs": "EPSG:32633"}, "their coordinate systems are EPSG:32632 and EPSG:32633"),
        (
            {"transform": rasterio.Affine(20, 0, 500_000, 0, -20, 5_300_000)},
            "(10, -10) and (20, -20)",
        ),
        ({"transform": rasterio.Affine(10, 0, 500_005, 0, -10, 5_300_000)}, "0.5 columns"),
    ],
)
def test_an_image_argument_on_another_grid(tmp_path, change, message):
    write(tmp_path / "angles.tif", **change)
    assert message in run("-f", "directional_derivative('angles.tif')", status=1)


@pytest.mark.parametrize(
    ("flag", "name"),
    [
        *(("--report", name) for name in ("recipe.txt", "mask.csv", "angles.tif", "a.tfw")),
        ("--preview", "tile.png"),
        ("-o", "mask.csv"),
    ],
)
def test_nothing_that_is_read_is_replaced(tmp_path, flag, name):
    write(tmp_path / "a.tif", crs=None, transform=None)
    write(tmp_path / "angles.tif", crs=None, transform=None)
    write(tmp_path / "tile.png", driver="PNG")
    write_vrt(tmp_path / "b.vrt", write_vrt(tmp_path / "inner.vrt", "tile.png"))
    (tmp_path / "a.tfw").write_text("10\n0\n0\n-10\n5\n95\n")
    (tmp_path / "mask.csv").write_text("1,2,3")
    (tmp_path / "recipe.txt").write_text(
        "correlate('mask.csv')\ndirectional_derivative('angles.tif')"
    )
    before, inputs = (tmp_path / name).read_bytes(), ["a.tif", "b.vrt"][: 1 + (flag != "-o")]
    arguments = ("-o", "out", "--recipe", "recipe.txt", flag, name, "--force")
    assert f"{name} is an input" in command("run", *inputs, *arguments, status=2)
    assert (tmp_path / name).read_bytes() == before
