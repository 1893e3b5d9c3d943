"""A call launches only what its pixels need, and looks at them no more often than it must."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import gpufilt as gf
from gpufilt.operators.linear.compiled import costs
from tests.support.cases import every_case, gappy_image, valid_image

cupy = pytest.importorskip("cupy")

SMALL = (2, 13, 18)
MASK = np.random.default_rng(0).normal(size=(5, 5))


def observe(machine, function, image):
    """Call a function on a device array, so that the machine's records are of that call alone."""
    on_device = cupy.asarray(image)
    with gf.use_backend("cuda"):  # which first probes the GPU
        machine.launches.clear(), machine.copies.clear(), machine.transforms.clear()
        return function(on_device)


def copies(machine, direction):
    return [copy.direction for copy in machine.copies].count(direction)


@every_case
@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.uint8, marks=pytest.mark.slow)])
def test_without_holes_no_launch_is_idle(machine, case, dtype):
    """A launch may write nothing only if it is a search, whose outcome the host then reads."""
    observe(machine, case, valid_image(SMALL, dtype))
    idle = [
        launch.kernel
        for launch in machine.launches
        if not any(access.writes for access in launch.execution.accesses)
    ]
    assert len(idle) <= min(copies(machine, "to host"), 1), idle


FILTERS_THAT_LOOK = {
    "split": (lambda a: gf.box(a, 3, axes=(0, 1, 2)), 2),
    "split, with a blend": (lambda a: gf.unsharp(a, 1, axes=(0, 1, 2)), 2),
    "fitted passes": (lambda a: gf.gaussian(a, 1, order=1, axes=(0, 1, 2)), 2),
    "fitted and dense": (lambda a: gf.highpass(a, 0.13), 1),
    "inpaint": (lambda a: gf.inpaint(a, distance=1, direction=0.5), 2),
}
filters_that_look = pytest.mark.parametrize(
    ("function", "launches"), FILTERS_THAT_LOOK.values(), ids=FILTERS_THAT_LOOK
)


@pytest.mark.replays
@filters_that_look
def test_one_look_decides_whether_holes_are_paid_for(machine, function, launches):
    for make in valid_image, valid_image, gappy_image:  # the last must not be a replay
        result = observe(machine, function, image := make(SMALL))
        assert copies(machine, "to host") == 1
        assert (len(machine.launches) == launches) == (make is valid_image)
        with gf.use_backend("numpy"):
            assert_allclose(result.get(), function(image), atol=1e-3)


def test_integers_without_nodata_need_no_look(machine):
    observe(machine, FILTERS_THAT_LOOK["split"][0], valid_image(SMALL, np.uint8))
    assert (len(machine.launches), machine.copies) == (2, [])


class CapturedStream(cupy.cuda.Stream):
    def is_capturing(self):
        return True


@filters_that_look
@pytest.mark.parametrize("make", [valid_image, gappy_image])
def test_a_graph_is_captured_without_a_wait_and_serves_any_pixels(
    machine, function, launches, make
):
    observe(machine, function, gappy_image(SMALL))
    for_holes = [launch.kernel for launch in machine.launches]
    with CapturedStream():
        result = observe(machine, function, image := make(SMALL))
    assert not copies(machine, "to host")
    assert [launch.kernel for launch in machine.launches] == for_holes
    with gf.use_backend("numpy"):
        assert_allclose(result.get(), function(image), atol=1e-3)


@pytest.mark.parametrize(
    "function", [lambda a: gf.perona_malik(a, 0.1), lambda a: gf.correlate(a, MASK, method="fft")]
)
def test_what_cannot_be_captured_says_so(machine, function):
    with pytest.raises(RuntimeError, match="cannot be captured in a CUDA graph"), CapturedStream():
        observe(machine, function, valid_image(SMALL))


@pytest.mark.parametrize("make", [valid_image, gappy_image])
def test_gains_are_sampled_once_for_each_shape(machine, make):
    calls = []

    def response(fy, fx):
        calls.append(fy)
        return np.exp(1j * fx - 20 * fy**2 - 9 * fx**2)

    pipeline = gf.Pipeline().then(gf.fft_filter, response, mode="wrap")
    for shape, is_new in (SMALL, True), ((2, 12, 18), True), (SMALL, False):
        calls.clear()
        result = observe(machine, pipeline, image := make(shape))
        assert bool(calls) == bool(copies(machine, "to device")) == is_new
        assert_allclose(result.get(), pipeline(image, backend="numpy"), atol=1e-3)


def test_a_masks_spectrum_is_kept_while_its_filter_lives(machine):
    image, pool = valid_image(SMALL), cupy.get_default_memory_pool()
    held = []
    for mask in MASK, -MASK, MASK.T:
        pipeline = gf.Pipeline().then(gf.correlate, mask, method="fft")
        for transforms in 3, 2:
            result = observe(machine, pipeline, image).get()
            assert len(machine.transforms) == transforms
            assert_allclose(result, ndimage.correlate(image, mask[None]), atol=1e-2)
        del pipeline
        gc.collect()
        held.append(pool.used_bytes())
    assert len(set(held)) == 1


def test_holes_on_a_gpu_move_the_choice_towards_direct_sums(machine, monkeypatch):
    monkeypatch.setattr(
        costs, "dense_pays", lambda limits, shape, window, mode, holes, _: not holes
    )
    for make in valid_image, gappy_image:
        result = observe(machine, lambda a: gf.correlate(a, MASK), image := make(SMALL))
        assert bool(machine.transforms) == (make is valid_image)
        assert_allclose(result.get(), gf.correlate(image, MASK, backend="numpy"), atol=1e-2)
