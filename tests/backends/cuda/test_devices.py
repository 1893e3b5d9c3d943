"""Which GPUs are used, which are left alone, and what the user is told."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.backends import dispatch
from gpufilt.backends.cuda import devices, diagnosis
from gpufilt.backends.cuda.backend import CudaBackend
from tests.support.cases import valid_image
from tests.support.rasters import SMOOTH, pixels, read, write

cupy = pytest.importorskip("cupy")

LARGE = 1 << 24
IMAGE = valid_image((1, 20, 30))


def filtering_devices(machine):
    return {launch.device for launch in machine.launches if "separable" in launch.kernel}


def in_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def assert_falls_back_to_the_cpu(reason, warns=True):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert gf.available_backends() == ("cpu", "numpy")
        with pytest.raises(gf.BackendUnavailable, match=reason):
            gf.box(IMAGE, 3, backend="cuda")
        for _ in range(2):
            assert dispatch.backend_for_host(None, LARGE).name == "cpu"
            assert devices.usable_gpus(needs_one=False) == []
    assert len(caught) == warns
    if warns:
        with pytest.raises(RuntimeWarning, match=reason):
            raise caught[0].message


def test_no_gpu_draws_no_warning(virtual_gpus):
    with virtual_gpus(devices=0):
        assert_falls_back_to_the_cpu("CUDA finds no GPU.*nvidia-smi", warns=False)


@pytest.mark.parametrize("has_gpu", [False, True])
def test_without_cupy(machine, monkeypatch, has_gpu):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(diagnosis, "has_device_files", lambda: has_gpu)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert_falls_back_to_the_cpu("CuPy does not import .* cuda12 or cuda13 extra", warns=has_gpu)


@pytest.mark.parametrize(
    ("properties", "reason"),
    [
        ({"architecture": 70, "devices": 4}, "sm_70, which CUDA 13 no longer .* its cuda12 extra$"),
        ({"architecture": 61}, "sm_61, and the kernels need sm_70"),
        ({"driver_version": 12040}, "supports CUDA 12.4.* update the driver, or .* cuda12 extra"),
        ({"driver_version": 11080}, "supports CUDA 11.8.* update the driver$"),
        ({"busy": {0}}, "another process holds it"),
        ({"memory": 0}, "its memory is full"),
    ],
)
def test_an_unusable_gpu_draws_one_warning_with_its_remedy(virtual_gpus, properties, reason):
    with virtual_gpus(**properties):
        assert_falls_back_to_the_cpu(reason)


def test_without_a_compiler(machine, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("CuPy failed to load libnvrtc.so")

    cupy.clear_memo()
    monkeypatch.setattr(cupy.cuda.compiler, "_NVRTCProgram", fail)
    assert_falls_back_to_the_cpu(r"failed to load libnvrtc.*pip install .*cupy-cuda13x\[ctk\]")


def test_a_gpu_that_computes_nothing(machine, monkeypatch):
    monkeypatch.setattr(CudaBackend, "run", lambda *_: None)
    assert_falls_back_to_the_cpu("returned wrong values")


@pytest.mark.parametrize("busy", [set(), {0}])
def test_a_batch_opens_only_the_gpu_that_it_is_given(virtual_gpus, tmp_path, busy):
    with virtual_gpus(devices=2, busy=busy) as machine:
        report = gf.process(write(tmp_path / "a.tif"), tmp_path / "b.tif", SMOOTH, devices=[1])
        assert cupy.cuda.runtime.getDevice() == 0
    assert report.scenes[0].devices == (1,)
    assert filtering_devices(machine) == machine.contexts == {1}
    assert_allclose(read(tmp_path / "b.tif"), SMOOTH(pixels()), rtol=1e-5)


def test_a_batch_goes_on_without_a_busy_gpu_and_takes_it_once_it_is_free(virtual_gpus, tmp_path):
    def used(name):
        output = tmp_path / name
        return gf.process(scene, output, SMOOTH, backend="cuda", tile=32).scenes[0].devices

    scene = write(tmp_path / "a.tif")
    with virtual_gpus(devices=2, busy={0}) as machine:
        with pytest.warns(RuntimeWarning, match="cannot use GPU 0: another process"):
            assert used("b.tif") == (1,)
        machine.busy.clear()
        assert used("c.tif") == (0, 1)


def test_a_host_array_goes_to_the_next_gpu_if_the_first_is_busy(virtual_gpus):
    with virtual_gpus(devices=2, busy={0}) as machine:
        with pytest.warns(RuntimeWarning, match="cannot use GPU 0"):
            assert dispatch.backend_for_host(None, LARGE).device == 1
        assert_allclose(gf.box(IMAGE, 3, backend="cuda"), gf.box(IMAGE, 3), rtol=1e-6)
    assert filtering_devices(machine) == {1}


def test_calls_that_merely_prefer_a_gpu_try_a_busy_one_again_later(virtual_gpus, monkeypatch):
    with virtual_gpus(busy={0}) as machine:
        with pytest.warns(RuntimeWarning):
            assert devices.preferred_gpu() is None
        machine.busy.clear()
        monkeypatch.setattr(devices, "_RETRY_SECONDS", 1e9)
        assert devices.preferred_gpu() is None
        monkeypatch.setattr(devices, "_RETRY_SECONDS", 0)
        assert devices.preferred_gpu().device == 0


def test_an_array_on_another_gpu_opens_no_context_from_a_new_thread(virtual_gpus):
    def make():
        cupy.cuda.Device(1).use()
        return cupy.asarray(IMAGE)

    with virtual_gpus(devices=2) as machine:
        image = in_a_new_thread(make)
        in_a_new_thread(lambda: gf.box(image, 3))
    assert machine.contexts == {1}


@pytest.mark.replays
def test_calls_and_their_replays_run_on_the_arrays_gpu_and_keep_the_callers(virtual_gpus):
    blur = gf.Pipeline().then(gf.box, 3)
    with virtual_gpus(devices=2) as machine:
        with cupy.cuda.Device(1):
            image = cupy.asarray(IMAGE)
        for _ in range(3):
            result = blur(image)
            assert (result.device.id, cupy.cuda.runtime.getDevice()) == (1, 0)
            assert_allclose(result.get(), blur(IMAGE), rtol=1e-6)
    assert filtering_devices(machine) == {1}
