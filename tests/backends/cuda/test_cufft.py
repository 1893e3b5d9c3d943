"""cuFFT's plans: who has them, for how long, and what happens when they find no memory."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import gpufilt as gf

cupy = pytest.importorskip("cupy")

IMAGE = np.random.default_rng(0).integers(0, 255, (6, 40, 48), np.uint8)
MASK = np.random.default_rng(1).random((5, 5))


def by_fft(image):
    return gf.correlate(image, MASK, method="fft", backend="cuda")


def assert_right(result, image):
    mask = MASK.reshape((1,) * (image.ndim - 2) + MASK.shape)
    assert_allclose(result, ndimage.correlate(image.astype(float), mask), rtol=1e-5)


def held_bytes():
    return cupy.get_default_memory_pool().used_bytes()


def test_plans_outlast_the_threads_of_a_call(machine, monkeypatch):
    monkeypatch.setattr("gpufilt.engine.transfers._PIXELS_PER_TRANSFER", 2000)
    for _ in range(5):
        assert_right(by_fft(IMAGE), IMAGE)
    assert machine.plans_made <= 2 * 3  # each direction in each stream


def test_idle_threads_hold_no_plans(machine):
    by_fft(IMAGE[0])
    once, pools = held_bytes(), [ThreadPoolExecutor(1) for _ in range(8)]
    for pool in pools:
        pool.submit(by_fft, IMAGE[0]).result()
    assert held_bytes() == once > 0


def test_plans_take_a_bounded_share_of_the_memory(virtual_gpus):
    with virtual_gpus(memory=16 * 30_000):
        held = []
        for side in range(10, 50, 8):
            assert_right(by_fft(IMAGE[0, :side, :side]), IMAGE[0, :side, :side])
            held.append(held_bytes())
    assert 0 < max(held) <= 30_000


def test_idle_plans_make_room_for_an_image(virtual_gpus):
    with virtual_gpus(memory=1 << 20):
        by_fft(IMAGE[0])
        image = cupy.zeros((((1 << 20) - held_bytes() // 2) // 5 // 100, 100), np.uint8)
        assert not gf.box(image, 3).get().any()


def test_a_plan_that_finds_no_memory_means_smaller_windows(virtual_gpus):
    with virtual_gpus(max_plan_bytes=4 * IMAGE.size // 2):
        assert_right(by_fft(IMAGE), IMAGE)
        with pytest.raises(MemoryError, match="cuFFT has no memory"):
            by_fft(cupy.asarray(IMAGE))


@pytest.mark.parametrize("memory", [1 << 30, 16 * 20_000], ids=["kept", "dropped"])
def test_streams_never_meet_in_a_work_area(virtual_gpus, memory):
    with virtual_gpus(memory=memory):
        image, results = cupy.asarray(IMAGE[0], blocking=True), []
        streams = [cupy.cuda.Stream(non_blocking=True) for _ in range(2)]
        for stream, rows in zip(streams * 2, (40, 40, 40, 30), strict=True):
            with stream:
                results.append(by_fft(image[:rows]))
        for stream in streams:  # these take whatever memory the plans have given up
            with stream:
                results += [cupy.zeros(2000, np.float32) for _ in range(4)]
        cupy.cuda.runtime.deviceSynchronize()
        for result in results[:4]:
            assert_right(result.get(), IMAGE[0, : len(result)])


def test_nothing_of_one_machine_is_handed_to_the_next(virtual_gpus):
    for _ in range(2):
        with virtual_gpus() as machine:
            assert_right(by_fft(cupy.asarray(IMAGE[0])).get(), IMAGE[0])
        assert machine.plans_made == 2
