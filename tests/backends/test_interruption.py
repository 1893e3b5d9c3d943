"""Ctrl-C ends a call on the CPU inside a launch, and the pauses that allow it change no result."""

import signal
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from gpufilt.backends.threads import limit_threads, share
from gpufilt.core.cancellation import cancellation_scope, raise_if_cancelled


def noise(shape):
    return np.random.default_rng(0).random(shape, np.float32)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_ends_a_single_launch(threads):
    image = noise((2000, 2000))
    out = np.full_like(image, -1)
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)
    try:
        with limit_threads(threads), pytest.raises(KeyboardInterrupt):
            gf.bilateral(image, 15, 0.1, out=out, backend="cpu")
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    assert (out == -1).mean() > 0.5
    small = image[:9, :9]
    assert_array_equal(gf.median(small, 3, backend="cpu"), gf.median(small, 3, backend="numpy"))


def test_a_launch_that_pauses_leaves_out_no_tile():
    image, checks = noise((2000, 2000)), []
    with limit_threads(1), cancellation_scope(lambda: checks.append(None)):
        result = gf.median(image, 141, mode="nearest", backend="cpu")
    assert len(checks) > 1, "the launch was too short to pause"
    windows = sliding_window_view(np.pad(image, 70, "edge"), (141, 141))
    assert_array_equal(result[::61, ::127], np.median(windows[::61, ::127], (-2, -1)))


def test_a_wide_mask_is_right_on_the_small_tiles_that_it_gets():
    signal_tools = pytest.importorskip("scipy.signal")
    image, mask = noise((70, 300)), noise((401, 401))
    result = gf.correlate(image, mask, method="direct", mode="constant", backend="cpu")
    expected = signal_tools.fftconvolve(image.astype(float), mask[::-1, ::-1].astype(float), "same")
    assert_allclose(result, expected, rtol=1e-4)


def test_the_other_threads_stop_when_the_callers_thread_is_interrupted():
    has_begun, outcomes = threading.Event(), []

    def work(index):
        if index == 0:
            has_begun.wait()
            raise KeyboardInterrupt
        has_begun.set()
        try:
            for _ in range(3000):
                raise_if_cancelled()
                threading.Event().wait(0.01)
        except CancelledError:
            outcomes.append("stopped")
            raise

    with limit_threads(2), pytest.raises(KeyboardInterrupt):
        share(work, 2)
    assert outcomes == ["stopped"]
