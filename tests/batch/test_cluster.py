"""Batches on a real Dask cluster, on this machine."""

import os
import signal
import threading
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from rasterio import Affine

import gpufilt as gf
from gpufilt.batch import cluster
from tests.batch.sources import write_vrt, write_zarr
from tests.support.rasters import PLACE, SMOOTH, command, filtered, pixels, read, write

ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    options = ON_LOOPBACK | {"silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers,
        Client(workers) as it,
    ):
        yield it


def hold_one_scene_open(flag):
    """Make the first worker that writes a block record its process id in `flag`, and stall."""
    from gpufilt.io.tiff.block_writer import BlockWriter

    original = BlockWriter.write

    def write(*arguments):
        original(*arguments)
        try:
            flag.symlink_to(str(os.getpid()))
        except FileExistsError:
            return
        time.sleep(600)

    BlockWriter.write = write


def test_every_result_is_right_though_a_worker_is_killed(client, tmp_path):
    for index in range(6):
        write(tmp_path / "in" / f"{index}.tif", pixels((1, 300, 300), seed=index))
    (tmp_path / "in" / "corrupt.tif").write_text("no")
    flag = tmp_path / "held"
    client.run(hold_one_scene_open, flag)

    def kill_the_holder():
        while not flag.is_symlink():
            time.sleep(0.02)
        os.kill(int(str(flag.readlink())), signal.SIGKILL)

    (killer := threading.Thread(target=kill_the_holder, daemon=True)).start()
    report = gf.process(tmp_path / "in", tmp_path / "out", SMOOTH, client=client, tile=256)
    killer.join(1)
    assert not killer.is_alive()
    assert [scene.input for scene in report.failed] == [str(tmp_path / "in" / "corrupt.tif")]
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        f"{i}.tif" for i in range(6)
    ]
    for index in range(6):
        expected = SMOOTH(read(tmp_path / "in" / f"{index}.tif"))
        assert_allclose(read(tmp_path / "out" / f"{index}.tif"), expected, rtol=1e-5)


def test_the_command_line_with_relative_names_and_a_mask_file(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.tif")
    (tmp_path / "mask.csv").write_text("1,2,3")
    steps = ["-f", "correlate('mask.csv')", "-f", "stretch"]
    printed = command("run", "a.tif", "-o", "out", *steps, "--scheduler", client.scheduler.address)
    assert "done    a.tif -> out/a.tif" in printed
    expected = gf.stretch(gf.correlate(pixels(), [[1, 2, 3]]))
    assert_allclose(read(tmp_path / "out" / "a.tif"), expected, atol=1e-3)


def test_registration_and_a_flow_between_grids(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.tif")
    write(tmp_path / "b.tif", transform=Affine(10, 0, 500_015, 0, -10, 5_300_000))
    options = "--registered", "r.tif", "--max-shift", 4, "--scheduler", client.scheduler.address
    assert "dy 0.00, dx 1.5" in command("flow", "a.tif", "b.tif", "-o", "f.tif", *options)
    assert_allclose(np.nanmedian(read(tmp_path / "f.tif")[1]), 1.5, atol=0.1)


def test_workers_on_one_host_take_a_gpu_each_and_share_its_cores():
    plain = {f"w{n}": cluster._WorkerInfo("a", None, 1, 32) for n in range(4)}
    rotated = {
        "x0": cluster._WorkerInfo("b", "0,1", 2, 8),
        "x1": cluster._WorkerInfo("b", "1,0", 2, 8),
    }
    slots = cluster._assign_slots(plain | rotated)
    assert list(slots.values()) == [(0, 8), (1, 8), (2, 8), (3, 8), (0, 2), (0, 2)]


def test_each_worker_uses_its_own_gpu(tmp_path, virtual_gpus):
    for index in range(8):
        write(tmp_path / "in" / f"{index}.tif", pixels((1, 20, 20), seed=index))
    options = ON_LOOPBACK | {"processes": False, "protocol": "tcp"}
    with virtual_gpus(devices=2), Client(n_workers=2, threads_per_worker=1, **options) as client:
        report = gf.process(
            tmp_path / "in", tmp_path / "out", SMOOTH, client=client, backend="cuda"
        )
    assert len(report.done) == 8
    assert {scene.devices for scene in report.scenes} == {(0,), (1,)}


def test_a_client_that_is_not_the_default_one(tmp_path, monkeypatch):
    monkeypatch.setattr("distributed.client._global_clients", {})
    options = ON_LOOPBACK | {"processes": False, "protocol": "tcp", "set_as_default": False}
    with Client(n_workers=1, **options) as client:
        output = filtered(write(tmp_path / "a.tif"), client=client)
    assert_allclose(read(output), SMOOTH(pixels()), rtol=1e-5)


@pytest.mark.parametrize("route", ["Env", "variable"])
def test_workers_have_the_callers_gdal_settings(client, tmp_path, monkeypatch, route):
    path, settings = write(tmp_path / "a.tif"), {"GDAL_GEOREF_SOURCES": "WORLDFILE,INTERNAL"}
    (tmp_path / "a.tfw").write_text("10\n0\n0\n-10\n5\n95\n")
    with monkeypatch.context() as patch, rasterio.Env(**settings if route == "Env" else {}):
        if route == "variable":
            patch.setenv(*settings.popitem())
        output = filtered(path, client=client)
    with rasterio.open(output) as result:
        assert result.transform[:6] == (10, 0, 0, 0, -10, 100)
    with rasterio.open(filtered(path, client=client, overwrite=True)) as result:
        assert result.transform == PLACE["transform"]


def test_relative_names_of_every_form(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = pixels((1, 60, 70))
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.write(write(Path("in/a.tif"), image))
    write_zarr(Path("cube.zarr"), image[0])
    write_vrt(Path("in/by_folder.vrt"), "GTIFF_DIR:1:in/a.tif")  # relative to the working folder
    with rasterio.MemoryFile(Path("in/a.tif").read_bytes()) as in_memory:
        names = [
            "/vsizip/{all.zip}/in/a.tif",
            "zip://all.zip!in/a.tif",
            "vrt://in/a.tif?bands=1",
            "GTIFF_DIR:1:in/a.tif",
            'ZARR:"cube.zarr":/cube',
            "in/by_folder.vrt",
            in_memory.name,
        ]
        report = gf.process(names, "out", SMOOTH, client=client)
        assert [scene.error or scene.input for scene in report.scenes] == names
        assert len(gf.process(names, "out", SMOOTH).skipped) == len(names)
    for scene in report.scenes:
        assert_allclose(read(scene.output), SMOOTH(image), rtol=1e-5)


def test_workers_see_the_new_content_of_a_url(client, tmp_path, url, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("headers.txt").write_text("Authorization: Bearer x")
    monkeypatch.setenv("GDAL_HTTP_HEADER_FILE", "headers.txt")
    for shape in ((1, 40, 40), (1, 50, 50), (1, 60, 60)):
        write(tmp_path / "a.tif", pixels(shape))
        output = filtered(f"{url}/private/a.tif", output="b.tif", client=client, overwrite=True)
        assert_allclose(read(output), SMOOTH(pixels(shape)), rtol=1e-5)
