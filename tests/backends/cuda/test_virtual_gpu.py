"""The mock driver reports what a GPU would not forgive, and lets sound programs pass."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.backends.compiled import sources
from tests.virtual_gpu import GpuFault, pages, streams

cupy = pytest.importorskip("cupy")

ROOT = Path(__file__).parents[3]
RAMP = np.arange(8, dtype=np.float32)
ADD = """
extern "C" __global__ void add(float* values, int amount) { values[threadIdx.x] += amount; }
"""


def add(values=None, amount=None, blocks=1, threads=8, shared_bytes=0):
    values = cupy.asarray(RAMP) if values is None else values
    arguments = values, np.int32(1) if amount is None else amount
    cupy.RawKernel(ADD, "add")((blocks,), (threads,), arguments, shared_mem=shared_bytes)
    return values


def side_stream():
    return cupy.cuda.Stream(non_blocking=True)


def pinned(values):
    array = np.frombuffer(cupy.cuda.alloc_pinned_memory(values.nbytes), values.dtype, values.size)
    array[...] = values
    return array


def test_cupy_is_the_real_one(machine):
    assert "site-packages" in cupy.__file__
    assert add().get().tolist() == (RAMP + 1).tolist()
    assert [launch.kernel for launch in machine.launches] == ["add"]


def test_a_function_that_is_not_mocked_reaches_no_driver(machine):
    with pytest.raises(NotImplementedError, match="has no streamBeginCapture"):
        side_stream().begin_capture()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"amount": 8}, r"arguments of \[8, 8\] bytes for parameters of \[8, 4\]"),
        ({"amount": np.float32(8)}, "a float is passed for a parameter that is none"),
        ({"values": RAMP}, "a host array is not an argument"),
        ({"values": np.uintp(RAMP.ctypes.data)}, "outside"),
        ({"threads": 9}, "outside"),
        ({"blocks": 0}, "past the limits"),
        ({"threads": 2048}, "past the limits"),
        ({"shared_bytes": 49 << 10}, "past the limit"),
    ],
)
def test_a_faulty_launch(virtual_gpus, keywords, message):
    with pytest.raises(GpuFault, match=message), virtual_gpus():
        add(**keywords)


def test_memory_that_went_back_to_the_pool(virtual_gpus):
    with pytest.raises(GpuFault, match="outside"), virtual_gpus():
        add(np.uintp(cupy.asarray(RAMP).data.ptr))


def test_new_memory_is_poisoned(machine):
    cupy.zeros(8, np.float32)
    assert np.isnan(cupy.empty(8, np.float32).get()).all()


def test_a_fault_counts_even_if_the_program_swallows_it(virtual_gpus, monkeypatch):
    original = sources.cuda_source
    monkeypatch.setattr(
        sources, "cuda_source", lambda name: original(name).replace("__syncthreads();", ";")
    )
    with pytest.raises(GpuFault, match=r"barrier|not written"), virtual_gpus():
        assert "cuda" not in gf.available_backends()


@pytest.mark.parametrize(
    "work",
    [
        lambda values, stream: add(values),
        lambda values, stream: values.data.memset_async(0, 4),
        lambda values, stream: values.data.copy_to_host_async(RAMP.copy().ctypes.data, 4),
        lambda values, stream: cupy.empty(1).data.memset_async(0, 4, stream),
        lambda values, stream: cupy.cuda.Event().record(stream),
    ],
    ids=["kernel", "memset", "copy", "stream", "event"],
)
def test_work_on_the_wrong_device(virtual_gpus, work):
    with pytest.raises(GpuFault, match=r"wrong device|outside this"), virtual_gpus(devices=2):
        values, stream = cupy.asarray(RAMP), side_stream()
        with cupy.cuda.Device(1):
            work(values, stream)


def in_two_streams(first, second, order):
    with first:
        values = cupy.zeros(8, np.float32)
        early = first.record()
        add(values)
    order(first, second, early)
    with second:
        return values.get().tolist()


@pytest.mark.parametrize(
    "order",
    [
        lambda first, second, _: first.synchronize(),
        lambda first, second, _: first.record().synchronize(),
        lambda first, second, _: second.wait_event(first.record()),
        lambda first, second, _: cupy.cuda.runtime.deviceSynchronize(),
        lambda first, second, _: list(iter(lambda: first.done, True)),
    ],
    ids=["stream", "event", "wait_event", "device", "polling"],
)
def test_ordered_streams_pass(machine, order):
    assert in_two_streams(side_stream(), side_stream(), order) == [1] * 8


@pytest.mark.parametrize(
    "order",
    [
        lambda first, second, _: None,
        lambda first, second, _: second.synchronize(),
        lambda first, second, _: first.wait_event(second.record()),
        lambda first, second, early: second.wait_event(early),
    ],
    ids=["nothing", "the other stream", "the other way", "too early"],
)
def test_unordered_streams_are_reported(virtual_gpus, order):
    with pytest.raises(GpuFault, match="a download reads what add writes"), virtual_gpus():
        in_two_streams(side_stream(), side_stream(), order)


def test_the_default_stream_takes_turns_with_blocking_streams_only(virtual_gpus):
    with virtual_gpus():
        in_two_streams(cupy.cuda.Stream(), cupy.cuda.Stream.null, lambda *_: None)
        in_two_streams(cupy.cuda.Stream.null, cupy.cuda.Stream(), lambda *_: None)
    with pytest.raises(GpuFault, match="unordered"), virtual_gpus():
        in_two_streams(side_stream(), cupy.cuda.Stream.null, lambda *_: None)


def test_two_streams_may_read_the_same_array(machine):
    values = cupy.asarray(RAMP, blocking=True)
    for stream in side_stream(), side_stream():
        with stream:
            values.copy()
    assert not machine.reports


def test_a_download_arrives_only_when_it_is_waited_for(machine):
    buffer, stream = pinned(0 * RAMP), cupy.cuda.Stream()
    cupy.asarray(RAMP).get(stream=stream, out=buffer, blocking=False)
    assert not buffer.any()
    stream.synchronize()
    assert buffer.tolist() == RAMP.tolist()


@pytest.mark.parametrize("fate", ["overwritten", "freed"])
def test_a_pinned_buffer_must_outlast_its_upload(virtual_gpus, fate):
    with pytest.raises(GpuFault, match=f"a pinned buffer was {fate} before"), virtual_gpus():
        buffer = pinned(RAMP)
        cupy.empty(8, np.float32).set(buffer)
        if fate == "freed":
            del buffer
        else:
            buffer[3] = 0
        cupy.cuda.runtime.deviceSynchronize()


def test_a_wait_that_interrupts_the_queueing_of_an_operation_does_not_count_for_it(machine):
    stream, done = streams.Stream(0x100, device=0), []

    def accesses_with_a_collection():
        streams.wait_for(stream.clock())
        yield from ()

    stream.queue("an upload", accesses_with_a_collection(), lambda: done.append(True))
    assert not streams.is_done(stream.clock())
    streams.wait_for(stream.clock())
    assert done


def test_memory_runs_out(virtual_gpus):
    with virtual_gpus(memory=4096) as machine, pytest.raises(MemoryError):
        cupy.empty(4097, np.uint8)
    assert machine.refusals > 0


def test_cupys_transforms_run_on_the_mock_cufft(machine):
    values = np.random.default_rng(0).random((3, 6, 8))
    spectrum = cupy.fft.rfftn(cupy.asarray(values), axes=(1, 2))
    assert_allclose(spectrum.get(), np.fft.rfft2(values), atol=1e-12)
    back = cupy.fft.irfftn(spectrum, axes=(1, 2), norm="forward")
    assert_allclose(back.get(), 48 * values)


@pytest.mark.parametrize(
    ("transform", "values", "message"),
    [
        ("rfft2", np.full((4, 4), np.nan), "not finite"),
        ("irfft2", np.full((4, 3), 1j), "not Hermitian"),
    ],
)
def test_input_that_cufft_leaves_undefined(virtual_gpus, transform, values, message):
    with pytest.raises(GpuFault, match=message), virtual_gpus(), pytest.raises(RuntimeError):
        getattr(cupy.fft, transform)(cupy.asarray(values))


def command(*arguments):
    line = [sys.executable, "-m", "tests.virtual_gpu", *map(str, arguments)]
    return subprocess.run(line, cwd=ROOT, capture_output=True, text=True)


def test_the_command_passes_on_arguments_and_the_exit_status(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import sys, cupy; print(cupy.cuda.runtime.getDeviceCount(), sys.argv[1:]); sys.exit(3)"
    )
    done = command("--gpus", 2, script, "--gpus", "-m", "x")
    assert (done.returncode, done.stdout) == (3, "2 ['--gpus', '-m', 'x']\n")


def test_the_command_fails_on_a_report_even_from_a_child_that_exits_at_once(tmp_path):
    (child := tmp_path / "child.py").write_text(
        "import os, cupy\n"
        "values = cupy.zeros(8)\n"
        "values.get(stream=cupy.cuda.Stream(non_blocking=True))\n"
        "os._exit(0)\n"
    )
    (script := tmp_path / "script.py").write_text(
        f"import subprocess, sys; subprocess.run([sys.executable, {str(child)!r}], check=True)"
    )
    done = command(script)
    assert done.returncode == 1
    assert "a download reads what a memset writes in another stream, at child.py:3" in done.stderr


@pytest.mark.parametrize("period", [12, 8192])
@pytest.mark.parametrize(("start", "stop"), [(0, 65536), (516, 60000), (4000, 4100)])
def test_a_pattern_fills_its_bytes_and_no_others(machine, cupy, period, start, stop):
    pattern = np.random.default_rng(0).integers(1, 256, period, np.uint8)
    array, expected = cupy.zeros(65536, np.uint8), np.zeros(65536, np.uint8)
    pages.repeat(pattern.tobytes(), array.data.ptr + start, stop - start)
    expected[start:stop] = np.resize(pattern, stop - start)
    np.testing.assert_array_equal(array.get(), expected)
