"""The variants and the threads of the cpu backend."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpufilt as gf
from gpufilt.backends import dispatch
from gpufilt.backends.cpu import backend as cpu
from gpufilt.backends.threads import limit_threads, thread_count
from tests.backends import against_numpy
from tests.support.cases import every_case, gappy_image

FORKING = """
import os, numpy as np, gpufilt as gf
image = np.random.default_rng(0).random((1024, 1024), np.float32)
before = gf.gaussian(image, 2, backend="cpu")
if not os.fork():
    os._exit(not np.array_equal(gf.gaussian(image, 2, backend="cpu"), before))
raise SystemExit(os.wait()[1])
"""


def test_each_variant(variant):
    against_numpy.check(cpu.get_cpu_backend(variant))


@every_case
def test_the_bits_do_not_depend_on_the_threads(case, monkeypatch):
    monkeypatch.setattr(cpu, "_WORK_PER_THREAD", 1)
    image = gappy_image((2, 140, 280))
    with gf.use_backend("cpu"):
        with limit_threads(1):
            expected = case(image)
        with limit_threads(5):
            assert_array_equal(case(image), expected)


def test_many_callers_at_once(monkeypatch):
    monkeypatch.setenv("GPUFILT_THREADS", "3")
    images = [gappy_image((1, 400, 600)) + n for n in range(12)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda image: gf.gaussian(image, 3, backend="cpu"), images))
    for image, result in zip(images, results, strict=True):
        assert_array_equal(result, gf.gaussian(image, 3, backend="cpu"))


def test_the_gil_is_released():
    """With no switch by the clock, another thread can only run while a kernel does."""
    image, in_kernel, seen = np.ones((2048, 2048), np.float32), threading.Event(), []
    backend = cpu.CpuBackend(cpu._library_folder() / f"{cpu.get_cpu_backend().variant}.so")
    original = backend.run

    def run(*arguments):
        in_kernel.set()
        original(*arguments)
        in_kernel.clear()

    backend.run = run
    watcher = threading.Thread(
        target=lambda: seen.append(in_kernel.wait(60) and in_kernel.is_set())
    )
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        watcher.start()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(dispatch, "get_cpu_backend", lambda: backend)
            gf.gaussian(image, 16, backend="cpu")
        watcher.join()
    finally:
        sys.setswitchinterval(interval)
    assert seen == [True]


def test_a_forked_child_has_threads_of_its_own():
    environment = os.environ | {"GPUFILT_THREADS": "3"}
    subprocess.run([sys.executable, "-c", FORKING], env=environment, check=True, timeout=120)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="there is no affinity here")
def test_threads_follow_the_affinity_unless_they_are_set(monkeypatch):
    monkeypatch.delenv("GPUFILT_THREADS", raising=False)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        assert thread_count() == 1
        monkeypatch.setenv("GPUFILT_THREADS", "7")
        assert thread_count() == 7
    finally:
        os.sched_setaffinity(0, cores)
    monkeypatch.setenv("GPUFILT_THREADS", "many")
    with pytest.raises(ValueError, match="GPUFILT_THREADS='many'"):
        thread_count()
