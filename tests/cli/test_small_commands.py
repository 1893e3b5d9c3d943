"""`gpufilt filters`, `doctor` and `demo`."""

import re
import threading

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

from gpufilt.backends.cpu import backend as cpu
from gpufilt.backends.cuda.transfers import Transfers
from gpufilt.cli import doctor, gpu_trials
from gpufilt.operators.linear.primitives import correlate_separable
from gpufilt.operators.registry import OPERATORS
from tests.support.rasters import command, read


def test_filters_lists_them_all_and_explains_each():
    assert set(OPERATORS) <= set(command("filters").split())
    assert "gaussian(sigma, *, order=0, truncate=4)" in command("filters", "gaussian")
    assert "did you mean 'gaussian'" in command("filters", "gauss", status=2)


def test_doctor_finds_this_machine_healthy():
    printed = command("doctor")
    assert f"cpu    usable: {cpu.supported_variants()[-1]} kernels" in printed
    assert f"{len(OPERATORS)} filters" in printed
    assert "cuda   usable" in printed or "nvidia-smi" in printed


@pytest.fixture
def one_filter(monkeypatch):
    monkeypatch.setattr(doctor, "OPERATORS", {"box": OPERATORS["box"]})
    monkeypatch.setattr(gpu_trials, "SCENE_SIDE", 512)


@pytest.mark.usefixtures("one_filter")
def test_doctor_checks_each_gpu(virtual_gpus):
    with virtual_gpus(devices=2) as machine:
        printed = command("doctor")
    assert printed.count("trials agree with numpy") == 3
    assert printed.count("streamed in threads, agrees with the CPU") == 2
    assert len(re.findall(r"copy bandwidth \d+ GB/s; a Gaussian .* reaches [\d.]+ %", printed)) == 2
    assert {launch.device for launch in machine.launches if "separable" in launch.kernel} == {0, 1}


@pytest.mark.usefixtures("one_filter")
def test_doctor_fails_on_a_mismatch(monkeypatch):
    original = correlate_separable.implementations["compiled"]

    def slightly_off(backend, source, target, *rest):
        original(backend, source, target, *rest)
        target.pixels[..., -1, -1] *= 1.001

    monkeypatch.setitem(correlate_separable.implementations, "compiled", slightly_off)
    assert "MISMATCH in box on float32: value differs at 2 of" in command("doctor", status=1)


@pytest.mark.usefixtures("one_filter", "machine")
def test_doctor_finds_a_fault_that_only_threads_meet(monkeypatch):
    original = Transfers.receive

    def lost_in_threads(transfers, on_device, part, into):
        original(transfers, on_device, part, into)
        if threading.current_thread() is not threading.main_thread():
            into[..., 0] = 0

    monkeypatch.setattr(Transfers, "receive", lost_in_threads)
    assert "MISMATCH in a scene of 512 x 512, streamed" in command("doctor", status=1)


def test_demo_can_be_run_twice(tmp_path):
    assert str(tmp_path / "smooth.png") in command("demo", tmp_path)
    assert "1 skipped" in command("demo", tmp_path)
    collar = read(tmp_path / "scene.tif") == 0
    with rasterio.open(tmp_path / "smooth.tif") as result:
        assert result.crs == "EPSG:32632"
        assert 0.2 < collar.mean() < 0.4
        assert_array_equal(np.isnan(result.read()), collar)
    assert read(tmp_path / "smooth.png").shape[2] > 2 * collar.shape[2]
