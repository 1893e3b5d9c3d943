import threading

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.backends import dispatch

SMALL, LARGE = 100, 1 << 24


def chosen(pixels=SMALL, name=None):
    return dispatch.backend_for_host(name, pixels).name


def test_the_keyword_comes_before_the_block_and_that_before_the_environment(machine, monkeypatch):
    monkeypatch.setenv("GPUFILT_BACKEND", "numpy")
    assert chosen(LARGE) == "numpy"
    with gf.use_backend("cuda"):
        assert (chosen(), chosen(name="cpu")) == ("cuda", "cpu")
        in_another_thread = []
        (thread := threading.Thread(target=lambda: in_another_thread.append(chosen()))).start()
        thread.join()
    assert in_another_thread == ["numpy"]


def test_only_a_large_host_array_repays_the_transfer(machine):
    assert (chosen(SMALL), chosen(LARGE)) == ("cpu", "cuda")


def test_a_wrong_name_in_the_environment(monkeypatch):
    monkeypatch.setenv("GPUFILT_BACKEND", "gpu")
    with pytest.raises(ValueError, match="GPUFILT_BACKEND='gpu' is not one of"):
        chosen()


def test_a_device_array_is_never_moved_to_the_host_in_silence(cupy):
    with pytest.raises(ValueError, match="cannot read an array that is on a GPU"):
        gf.box(cupy.asarray(np.ones((2, 2))), 3, backend="cpu")
