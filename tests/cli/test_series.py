"""`gpufilt flow --sequence`, against the known motion and against `sequence_flow` in memory."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose
from rasterio import Affine

import gpufilt as gf
from tests.support.motion_scenes import moved, texture
from tests.support.rasters import PLACE, command, read, write

VELOCITY = (0.4, -0.7)


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("frames").mkdir()


def film(count, shape=(40, 56), **keywords):
    scene = texture(shape)
    frames = np.float32([moved(scene, *np.multiply(VELOCITY, t)) for t in range(count)])
    frames[2, 5:8, 5:8] = -1
    for t, frame in enumerate(frames):
        write(Path(f"frames/{t}.tif"), frame[None], **{"nodata": -1} | keywords)
    return frames


def series(*arguments, frames=("frames",), status=0):
    return command("flow", "--sequence", *frames, "-o", "flows", *arguments, status=status)


def results(count):
    return np.array([read(f"flows/{t}.tif") for t in range(count)]).swapaxes(0, 1)


def statuses():
    return [scene["status"] for scene in json.loads(Path("report.json").read_text())["scenes"]]


def test_each_frame_gets_its_flow_in_the_order_of_the_numbers():
    frames = film(12)
    series("--tile", 16)
    expected = gf.sequence_flow(frames, nodata=-1, mode="constant", cval=np.nan)
    assert_allclose(results(12), expected, atol=1e-4)
    with rasterio.open("flows/9.tif") as dataset:
        assert dataset.descriptions == ("dy", "dx", "confidence", "case")
        assert (dataset.crs, dataset.transform) == (PLACE["crs"], PLACE["transform"])
        assert_allclose(np.nanmedian(dataset.read((1, 2)), axis=(1, 2)), VELOCITY, atol=0.01)


def test_five_frames_on_each_backend(backend):
    frames = film(5, (16, 20))
    series("--backend", backend)
    expected = gf.sequence_flow(frames, nodata=-1, mode="constant", cval=np.nan, backend="numpy")
    assert_allclose(results(5), expected, atol=2e-3)
    assert (results(5)[3, 2] == 2).any()


def test_a_given_order_is_kept_and_map_units_point_north():
    film(6, transform=Affine(10, 0, 5e5, 0, -20, 5e6))
    backwards = [f"frames/{t}.tif" for t in reversed(range(6))]
    series("--units", "map", "--preview", "flow.png", frames=backwards)
    assert_allclose(np.nanmedian(results(6)[:2, 3], axis=(1, 2)), (8, 7), atol=0.1)
    assert Path("flow.png").stat().st_size


def test_a_changed_frame_renews_only_the_results_that_read_it():
    frames = film(8, (16, 20))
    series()
    write(Path("frames/7.tif"), frames[:1], nodata=-1)
    series("--overwrite", "--report", "report.json")
    assert statuses() == ["skipped"] * 3 + ["done"] * 5


@pytest.mark.parametrize("fault", ["cannot be read", "not on the grid", "another scale"])
def test_a_bad_frame_fails_the_results_that_read_it(fault):
    frames = film(7, (16, 20))
    if fault == "cannot be read":
        Path("frames/6.tif").write_text("no raster")
    elif fault == "not on the grid":
        write(Path("frames/6.tif"), frames[:1, 1:])
    else:
        with rasterio.open("frames/6.tif", "r+") as dataset:
            dataset.scales = (2,)
    assert fault in series("--report", "report.json", status=1)
    assert statuses() == ["done"] * 2 + ["failed"] * 5


def test_too_few_frames_are_refused():
    film(4)
    assert "at least 5 frames" in series(status=2)
    single = command("run", "frames", "-o", "flows", "-f", "sequence_flow", status=1)
    assert "flow --sequence" in single
    assert not list(Path("flows").glob("*.tif"))


@pytest.mark.parametrize("option", [("--registered", "a"), ("--max-shift", 3), ("--window", 9)])
def test_the_options_of_pairs_are_refused(option):
    film(5)
    assert f"{option[0]} does not go with --sequence" in series(*option, status=2)
