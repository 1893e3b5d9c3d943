"""Host arrays on a GPU: pieces, streams and pinned memory."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from gpufilt.backends.compiled.launch import Launch
from gpufilt.backends.cuda import transfers
from gpufilt.backends.cuda.devices import get_cuda_backend
from tests.support.cases import gappy_image, valid_image
from tests.support.rasters import SMOOTH, filtered, pixels, read, write
from tests.virtual_gpu import memory

cupy = pytest.importorskip("cupy")


def pinned_bytes(machine):
    return memory.reserved_bytes(memory.HOST, machine)


@given(st.data())
def test_any_part_of_any_array_crosses_in_slabs(machine, data):
    shape = data.draw(st.lists(st.sampled_from([1, 3, 40, 700]), max_size=3).filter(is_small))
    ends = [sorted(data.draw(st.sets(st.integers(0, n), min_size=2, max_size=2))) for n in shape]
    part = tuple(slice(*pair) for pair in ends)
    array = np.arange(np.prod(shape, dtype=int), dtype=float).reshape(shape[::-1]).T
    gpu, back = get_cuda_backend(), np.empty_like(array[(*part, ...)])
    with transfers.limit_pinned_memory(0), gpu.transfers() as stream:
        stream.send(array, on_device := gpu.empty(array.shape, array.dtype))
        stream.receive(on_device, part, back)
    assert_array_equal(back, array[part])
    assert pinned_bytes(machine) <= 2 * 4096


def is_small(shape):
    return np.prod(shape) < 100_000


def test_a_pipeline_stays_on_the_device_between_steps(machine):
    pipeline = gf.Pipeline().then(gf.box, 3).then(gf.gaussian, 1).then(gf.unsharp, 1)
    image = valid_image(dtype=np.uint8)
    assert "cuda" in gf.available_backends()
    machine.copies.clear()
    pipeline(image, dtype=np.int16, backend="cuda")
    assert machine.copies == [("to device", image.size, True), ("to host", 2 * image.size, True)]


def test_masks_and_large_arguments_cross_through_the_same_buffers(machine):
    image = np.ma.masked_invalid(gappy_image((1, 260, 270)))
    field = valid_image(image.shape)
    with transfers.limit_pinned_memory(6 * 20_000):
        result = gf.flat_field(image, field, backend="cuda")
    expected = gf.flat_field(image, field, backend="numpy")
    assert_array_equal(result.mask, expected.mask)
    assert_allclose(result.filled(0), expected.filled(0), rtol=1e-5)
    assert pinned_bytes(machine) < field.nbytes / 4


def test_rows_on_the_device_begin_at_multiples_of_16_bytes(machine, monkeypatch):
    image, pitches = np.ma.masked_invalid(gappy_image((2, 5, 301))), []

    def point(launch, field, array, point=Launch.point):
        if array.dtype == np.float32 and array.shape[-1] == 301:
            pitches.append(array.strides[-2])
        point(launch, field, array)

    assert "cuda" in gf.available_backends()
    expected = gf.box(image, 3, axes=(0, 1, 2))  # it takes two passes, and so has temporaries
    monkeypatch.setattr(Launch, "point", point)
    with transfers.limit_pinned_memory(0):
        result = gf.box(image, 3, axes=(0, 1, 2), backend="cuda")
    assert set(pitches) == {4 * 304}
    assert_array_equal(result.mask, expected.mask)
    assert_allclose(result.filled(0), expected.filled(0), rtol=1e-5)


def test_a_large_array_leaves_little_pinned_memory_behind(machine):
    gpu, image = get_cuda_backend(), np.ones((3000, 3000), np.float32)
    with gpu.transfers():
        gpu.upload(image)
    with gpu.active():
        gpu.upload(image)
    assert 0 < pinned_bytes(machine) <= transfers.MAX_PINNED_BYTES // transfers.STREAMS


def test_pinned_buffers_come_out_of_a_batchs_memory(virtual_gpus, tmp_path):
    image = pixels((1, 520, 520))
    with virtual_gpus(devices=2) as machine:
        output = filtered(write(tmp_path / "a.tif", image), backend="cuda", memory="4MiB", tile=256)
        assert 0 < pinned_bytes(machine) <= (4 << 20) / 8
    assert_allclose(read(output), SMOOTH(image), rtol=1e-5)


def test_a_lack_of_pinned_memory_is_a_memory_error(machine, monkeypatch):
    def refuse(*_):
        raise cupy.cuda.runtime.CUDARuntimeError(2)

    monkeypatch.setattr(cupy.cuda, "PinnedMemory", refuse)
    with pytest.raises(MemoryError, match="no room even for a window"):
        gf.box(valid_image((1, 4, 4)), 3, backend="cuda")


def test_many_threads_share_a_few_streams(machine):
    images = [valid_image((1, 20, 30)) + number for number in range(24)]
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda image: gf.box(image, 3, backend="cuda"), images))
    assert_allclose(results, gf.box(np.array(images), 3), rtol=1e-6)
    streams = {launch.stream for launch in machine.launches if "separable" in launch.kernel}
    assert 1 <= len(streams) <= transfers.STREAMS


def test_a_callback_may_use_the_gpu_while_every_stream_is_taken(machine, monkeypatch):
    monkeypatch.setattr("gpufilt.engine.transfers._PIXELS_PER_TRANSFER", 100)
    gpu, image = get_cuda_backend(), valid_image((3, 10, 10))
    all_taken = threading.Barrier(transfers.STREAMS, timeout=60)

    def piece(_):
        with gpu.transfers():
            all_taken.wait()
            return gf.box(image, 3, backend="cuda")

    with ThreadPoolExecutor(transfers.STREAMS) as pool:
        for result in pool.map(piece, range(transfers.STREAMS)):
            assert_allclose(result, gf.box(image, 3), rtol=1e-6)


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
def test_a_host_array_larger_than_the_device(virtual_gpus, mode):
    image = gappy_image((2, 90, 100))
    pipeline = gf.Pipeline().then(gf.gaussian, 1, mode=mode).then(gf.box, 3)
    with virtual_gpus(memory=image.nbytes // 2) as machine:
        assert_allclose(pipeline(image, backend="cuda"), pipeline(image), rtol=1e-5)
    assert machine.refusals > 0


def test_whole_images_that_fit_one_at_a_time_take_turns(virtual_gpus, monkeypatch):
    monkeypatch.setattr("gpufilt.engine.transfers._PIXELS_PER_TRANSFER", 1000)
    image, low = valid_image((6, 40, 50)), gf.Pipeline().then(gf.lowpass, 0.1, shape="ideal")
    with virtual_gpus() as machine:
        low(image[0], backend="cuda")
    with virtual_gpus(memory=machine.peak_bytes * 3 // 2):
        assert_allclose(low(image, backend="cuda"), low(image), atol=1e-3)


def test_a_piece_that_is_to_be_alone_waits_for_the_others(machine):
    gpu, order = get_cuda_backend(), []

    def alone():
        with gpu.transfers(alone=True):
            order.append("alone")

    with gpu.transfers():
        (thread := threading.Thread(target=alone)).start()
        thread.join(0.2)
        order.append("shared")
    thread.join()
    assert order == ["shared", "alone"]


def test_a_device_too_small_for_any_window(virtual_gpus):
    with virtual_gpus(memory=2000), pytest.raises(MemoryError, match="use backend='cpu'"):
        gf.gaussian(valid_image(), 3, backend="cuda")
