"""A call that is like an earlier one is not planned again, and gives what a planned one gives."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.engine import eager, replay
from tests.support.cases import every_case, gappy_image, valid_image

pytestmark = pytest.mark.replays

SHAPE = (2, 13, 18)


@pytest.fixture
def plans(monkeypatch):
    made, original = [], eager.filter_array
    monkeypatch.setattr(eager, "filter_array", lambda *a, **k: made.append(1) or original(*a, **k))
    return made


@every_case
@pytest.mark.parametrize("backend", ["cuda", "cpu"])
def test_the_next_image_gets_its_own_result(case, backend, cupy):
    pipeline = gf.Pipeline().then(case.operator.function, **case.keywords(SHAPE))
    send, fetch = (cupy.asarray, cupy.ndarray.get) if backend == "cuda" else (np.copy, np.copy)
    images = valid_image(SHAPE), gappy_image(SHAPE)[:, ::-1].copy()
    both = [pipeline(send(image), backend=backend) for image in images]
    for image, results in zip(images, both, strict=True):
        results = results if isinstance(results, tuple) else [results]
        case.assert_agree(list(map(fetch, results)), case(image, backend="numpy"))


@pytest.mark.slow
@every_case
def test_a_replay_leaves_out_no_work_on_the_gpu(case, machine, cupy):
    """A copy or a kernel of CuPy's between our launches would not be recorded."""
    keywords = {
        name: on_gpu(cupy, it) if name in case.operator.images else it
        for name, it in case.keywords(SHAPE).items()
    }
    image, work = cupy.asarray(valid_image(SHAPE)), []
    gf.available_backends()  # which tries the GPU with a launch
    for _ in range(2):
        launched, copied = len(machine.launches), len(machine.copies)
        case.operator.function(image, **keywords)
        copies = [it.direction for it in machine.copies[copied:] if it.direction != "to device"]
        work.append(([it.kernel for it in machine.launches[launched:]], copies))
    if not any("fft" in kernel for kernel in work[0][0]):  # those keep the spectra of their masks
        assert work[0] == work[1]


def on_gpu(cupy, value):
    if isinstance(value, tuple | list):
        return [on_gpu(cupy, item) for item in value]
    return cupy.asarray(value) if isinstance(value, np.ndarray) else value


def test_further_images_and_temporaries_are_planned_once(plans):
    random = np.random.default_rng(0)
    for _ in range(3):
        image, dy, dx = (random.random(SHAPE, np.float32) for _ in range(3))
        warped = gf.warp(image, dy, dx, interpolation="linear")
        places = np.indices(SHAPE) + np.array([0 * dy, dy, dx])
        expected = ndimage.map_coordinates(image, places, order=1, mode="reflect")
        assert_allclose(warped, expected, atol=1e-5)
        opened = gf.top_hat(image, (3, 5))
        assert_allclose(opened, ndimage.white_tophat(image, (1, 3, 5)), atol=1e-6)
    assert len(plans) == 2


def test_one_array_given_twice_does_not_stand_for_both_later():
    image, (dy, dx) = valid_image(SHAPE), np.random.default_rng(0).random((2, *SHAPE))
    gf.warp(image, dy, dy)
    assert_allclose(gf.warp(image, dy, dx), gf.warp(image, dy, dx, backend="numpy"), rtol=1e-5)


def test_a_mask_counts_by_its_values_at_the_call(plans):
    image, mask = valid_image(SHAPE)[0], np.array([[1.0, 2, 0], [0, 1, 5], [3, 0, 1]])
    for change in 0, 0, 1, -1:
        mask[0, 0] += change
        assert_allclose(gf.correlate(image, mask), ndimage.correlate(image, mask), rtol=1e-6)
    assert len(plans) == 2


def test_equal_arguments_of_another_type_are_checked_anew():
    gf.box(valid_image(), (3, 1))
    with pytest.raises(TypeError, match="size"):
        gf.box(valid_image(), (3, True))


def test_a_gaussian_is_planned_once_on_either_processor(plans, cupy):
    for send in np.copy, cupy.asarray:
        blur, out = gf.Pipeline().then(gf.gaussian, 1), send(valid_image(SHAPE))
        for _ in range(3):
            assert blur(send(valid_image(SHAPE)), out=out) is out
    assert len(plans) == 2


def test_whatever_differs_is_planned_anew():
    blur, image = gf.Pipeline().then(gf.box, 3), valid_image(SHAPE)
    calls = [
        (image, {}),
        (image[..., ::-1], {}),
        (np.asfortranarray(image), {}),
        (image.view(np.int32), {}),
        (image, {"nodata": float(image[0, 0, 0])}),
        (image, {"dtype": np.int16, "out_nodata": 100}),
        (np.ma.masked_greater(image, 150), {}),
    ]
    for given, keywords in calls * 2:
        expected = blur(given, **keywords, backend="numpy")
        assert_allclose(blur(given, **keywords), expected, rtol=1e-6)


def test_the_checks_of_out_still_hold():
    blur, image = gf.Pipeline().then(gf.box, 9), valid_image((1, 300, 600))
    expected = blur(image, out=np.empty_like(image))
    (locked := np.empty_like(image)).flags.writeable = False
    with pytest.raises(ValueError, match="out is read-only"):
        blur(image, out=locked)
    assert_array_equal(blur(image, out=image), expected)


def test_a_missing_pixel_that_cannot_be_stored_is_still_an_error():
    blur = gf.Pipeline().then(gf.box, 3)
    blur(valid_image(), dtype=np.uint8)
    with pytest.raises(ValueError, match="out_nodata"):
        blur(gappy_image(), dtype=np.uint8)


def test_a_callback_hears_of_every_call():
    heard = []
    step = gf.Pipeline().then(gf.perona_malik, 0.1, contrast=5, progress=lambda *_: heard.append(1))
    step(valid_image())
    once = len(heard)
    step(valid_image())
    assert len(heard) == 2 * once > 0


def test_no_image_is_kept_alive():
    image, shift = valid_image(), valid_image() / 100
    references = [weakref.ref(it) for it in (image, shift, gf.warp(image, shift, 0))]
    del image, shift
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


def test_the_spectra_that_replays_hold_take_bounded_memory(monkeypatch, plans):
    monkeypatch.setattr(replay, "_MAX_HELD_BYTES", 200_000)
    image, cutoffs = valid_image((1, 128, 128)), np.linspace(0.1, 0.2, 20).tolist()
    for cutoff in [*cutoffs, cutoffs[-1]]:
        gf.lowpass(image, cutoff, shape="ideal", mode="wrap", backend="cpu")
    assert len(plans) == len(cutoffs)
    kept = [it for known in replay._replays.values() for it in known.values() if it]
    assert 128 * 128 < sum(it.call.held_bytes for it in kept) <= 200_000


def test_many_threads_at_once():
    images = [valid_image((1, 200, 200))[0] + n for n in range(40)]
    with ThreadPoolExecutor(4) as pool:
        for image, result in zip(images, pool.map(lambda a: gf.box(a, 5), images), strict=True):
            assert_allclose(result, ndimage.uniform_filter(image, 5), rtol=1e-5)


def test_a_further_image_may_be_a_list_of_planes():
    image, angles = np.random.default_rng(0).random((2, 2, 6, 7))
    expected = gf.directional_derivative(image, angles)
    np.testing.assert_array_equal(gf.directional_derivative(image, list(angles)), expected)


@pytest.mark.parametrize("backend", ["cuda", "cpu"])
def test_a_replay_notices_a_missing_pixel_that_integers_cannot_mark(backend, cupy, plans):
    send = cupy.asarray if backend == "cuda" else np.copy
    for _ in range(3):
        gf.box(send(valid_image(SHAPE)), 3, dtype=np.uint8, backend=backend)
    assert len(plans) == 1
    with pytest.raises(ValueError, match="out_nodata"):
        gf.box(send(gappy_image(SHAPE)), 3, dtype=np.uint8, backend=backend)
