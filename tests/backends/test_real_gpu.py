"""What is too large for the virtual GPU. `make gpu-check` runs it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpufilt as gf

STEPS = gf.Pipeline().then(gf.gaussian, 2).then(gf.median, 3).then(gf.stretch)


@pytest.fixture(autouse=True)
def _only_on_hardware(pytestconfig):
    if not pytestconfig.getoption("--real-gpu", False):
        pytest.skip("it needs --real-gpu")


def noise(*shape):
    return np.random.default_rng(0).integers(0, 4096, shape, np.uint16)


@pytest.mark.parametrize("shape", [(3, 5000, 5000), (3_000_000, 2)])
@pytest.mark.parametrize("limit", [0, 48 << 20], ids=["all memory", "little memory"])
def test_a_host_array_in_pieces(cupy, shape, limit):
    image, pool = noise(*shape), cupy.get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(size=limit)
    try:
        assert_allclose(STEPS(image, backend="cuda"), STEPS(image, backend="cpu"), atol=0.01)
    finally:
        pool.set_limit(size=0)


def test_in_the_callers_stream(cupy):
    image = noise(4000, 4000)
    with cupy.cuda.Stream(non_blocking=True):
        result = gf.gaussian(cupy.sqrt(cupy.asarray(image)), 3).get()
    assert_allclose(result, gf.gaussian(np.sqrt(image), 3, backend="cpu"), rtol=1e-5)


def test_more_than_two_to_the_31_elements(cupy):
    if cupy.cuda.Device().mem_info[0] < 5 << 30:
        pytest.skip("it needs 5 GiB")
    image = cupy.zeros((66_000, 32_768), np.uint8)
    image[-2, -3] = 90
    corner = gf.box(image, 3, dtype=np.uint8)[-4:, -5:].get()
    assert (corner[1:, 1:4] == 10).all()
    assert corner.sum() == 90
