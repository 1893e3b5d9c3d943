"""Sequence flow against the figures of Scharr 2000, chapter 8, recomputed in float64."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.design import builtin
from tests.support.motion_scenes import endpoint_error, moved, tensor_flow_by_scipy, texture

FAMILIES = ("central", "central5", "optimal3", "optimal5")
VELOCITY = (-0.4, 0.7)
MIDDLE = np.s_[..., 4, 4:-4, 4:-4]
NORMAL_ONLY = {"aperture": 1}


def two_waves(shape=(9, 24, 24), velocity=VELOCITY):
    t, y, x = np.indices(shape)
    y, x = y - velocity[0] * t, x - velocity[1] * t
    angles = np.radians([20, 110])
    return sum(np.sin(2 * np.pi / 8 * (x * np.cos(a) + y * np.sin(a))) for a in angles)


def systematic_error(family, wavelength, fastest):
    """Return the largest error in percent. A single wave has the same error at every pixel."""
    angle = np.radians(np.arange(17) * 5.625)[:, None, None, None, None]
    speed = np.geomspace(wavelength / 1024, fastest, 24)[:, None, None, None]
    t, y, x = np.indices((9, 9, 9))
    phase = 2 * np.pi * (x * np.cos(angle) + y * np.sin(angle) - speed * t) / wavelength
    flow = gf.sequence_flow(np.float32(np.sin(phase + 0.4)), family=family, **NORMAL_ONLY)
    error = endpoint_error(flow, speed * np.sin(angle), speed * np.cos(angle)) / speed
    return 100 * error[MIDDLE].max()


@pytest.mark.parametrize(
    ("family", "wavelength", "fastest", "percent"),
    [
        ("central", 8, 1, 11.07),
        ("central", 4, 1.4, 57.1),
        ("central", 3, 1, 142),
        ("central5", 8, 1, 1.19),
        ("central5", 4, 1.2, 24.2),
        ("central5", 4, 1, 17.8),
        ("central5", 3, 1, 61),
        ("optimal3", 8, 2, 0.92),
        ("optimal3", 8, 1, 0.87),
        ("optimal3", 4, 1.2, 4.17),
        ("optimal3", 4, 1, 1.34),
        ("optimal3", 3, 1, 10.2),
        ("optimal5", 8, 2, 0.039),
        ("optimal5", 8, 1, 0.027),
        ("optimal5", 4, 1.2, 0.098),
        ("optimal5", 4, 1, 0.039),
        ("optimal5", 3, 1, 0.24),
    ],
)
def test_systematic_errors_are_those_of_table_8_1(family, wavelength, fastest, percent):
    assert systematic_error(family, wavelength, fastest) == pytest.approx(percent, rel=0.05)


@pytest.mark.parametrize(
    ("noise", "wavelength", "variances"),
    [
        (1 / 32, 4, (1.6e-5, 1.5e-5, 1.1e-5, 1.2e-5)),
        (1 / 32, 8, (4.8e-5, 5.6e-5, 3.6e-5, 2.5e-5)),
        (1 / 32, 16, (2.2e-4, 2.9e-4, 1.6e-4, 9.6e-5)),
        (1 / 8, 4, (2.7e-4, 2.4e-4, 1.8e-4, 2.0e-4)),
        (1 / 8, 8, (7.7e-4, 9.4e-4, 5.5e-4, 3.9e-4)),
        (1 / 8, 16, (4.5e-3, 8.0e-3, 2.6e-3, 1.5e-3)),
        (1 / 4, 4, (1.1e-3, 1.0e-3, 7.1e-4, 7.7e-4)),
        (1 / 4, 8, (3.7e-3, 5.1e-3, 2.3e-3, 1.6e-3)),
        (1 / 4, 16, (3.9e-2, 0.12, 1.2e-2, 6.4e-3)),
        (1 / 2, 4, (6.4e-3, 6.3e-3, 3.3e-3, 3.5e-3)),
        (1 / 2, 8, (2.4e-2, 5.0e-2, 1.0e-2, 6.8e-3)),
        (1 / 2, 16, (0.38, 0.59, 0.11, 3.0e-2)),
    ],
)
def test_errors_from_noise_are_those_of_table_8_2(noise, wavelength, variances):
    t, _, x = np.indices((9, 64, 64))
    draws = np.random.default_rng(0).normal(0, noise, (8, *x.shape))
    frames = np.float32(np.sin(2 * np.pi * (x - 0.5 * t) / wavelength) + draws)
    for family, variance in zip(FAMILIES, variances, strict=True):
        dx = gf.sequence_flow(frames, family=family, **NORMAL_ONLY).dx[MIDDLE]
        low, high = (0.5, 2) if variance > 2e-2 else (0.8, 1.2)  # large errors have heavy tails
        assert low <= dx.var() / 0.5 / variance <= high, family
    assert dx.mean() == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_full_flow_of_two_waves(backend, dtype):
    for family, error in zip(FAMILIES, (4.8e-2, 6.2e-3, 3.7e-3, 1.0e-4), strict=True):
        flow = gf.sequence_flow(two_waves((9, 16, 16)).astype(dtype), family=family)
        assert (flow.case[MIDDLE] == 2).all()
        assert endpoint_error(flow, *VELOCITY)[MIDDLE].max() == pytest.approx(error, rel=0.06)


def test_it_is_the_method_in_scipy(backend):
    scene, rng = texture((20, 40)), np.random.default_rng(0)
    frames = np.array([moved(scene, 0.3 * t, -0.6 * t) for t in range(6)])
    frames[..., :10] += rng.normal(0, 60, frames[..., :10].shape)
    frames[..., 24:] = 50 * np.sin(0.8 * np.arange(16) - np.pi / 3 * np.arange(6)[:, None, None])
    design = builtin.GRADIENTS["optimal5", 3]
    expected = tensor_flow_by_scipy(frames, design.derivative, design.smoother, "wrap")
    assert set(expected[3].flat) == {0, 1, 2}
    assert_allclose(gf.sequence_flow(frames, mode="wrap"), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("gap", [0, 1e-6, 1e-3])
def test_float32_copes_with_eigenvalues_that_nearly_coincide(backend, gap):
    """At a crest of waves of length 4, the eigenvalues are in the ratio of their energies."""
    t, y, x = np.pi / 2 * np.indices((9, 9, 9))

    def solved(frames, **keywords):
        return np.array(gf.sequence_flow(np.float32(frames), **keywords))[:, 4, 4, 4]

    two_largest = np.cos(y - 1e-3 * t) + (1 + gap) * np.cos(x + 2e-3 * t)
    assert_allclose(solved(two_largest), [1e-3, -2e-3, 1, 2], atol=2e-6)
    two_smallest = np.cos(x - t) + gap * np.cos(y)
    assert_allclose(solved(two_smallest), [0, 1, 1, 1], atol=1e-6 + 20 * gap**2)
    all_three = np.cos(y) + (1 + gap) * np.cos(x) + (1 - gap) * np.cos(t)
    assert_array_equal(solved(all_three), [np.nan, np.nan, 0, 0])
    assert solved(all_three, aperture=1)[2] == pytest.approx(2 * gap**3, rel=0.05, abs=1e-14)


def test_nothing_to_see_is_no_estimate(backend):
    flicker = np.broadcast_to(np.float32([100, 103, 98.7, 101, 99])[:, None, None], (5, 8, 8))
    for frames in flicker, np.full((5, 8, 8), 0.1):
        flow = gf.sequence_flow(frames)
        assert np.isnan(flow[:2]).all()
        assert not np.any(flow[2:])


LIGHTS = {
    "steady": np.ones(9),
    "flickering": 1 + np.random.default_rng(1).normal(0, 0.05, 9),
    "rising": 1 + 0.02 * np.arange(9),
}


@pytest.mark.parametrize("light", LIGHTS)
@pytest.mark.parametrize("kind", ["rough", "smooth", "very smooth", "plantation", "rows"])
def test_a_confident_flow_is_right(kind, light):
    ground, (y, x) = texture((96, 96), seed=3), np.indices((96, 96)) * np.pi / 3
    scene = {
        "rough": ground,
        "smooth": ndimage.gaussian_filter(ground, 3, mode="wrap"),
        "very smooth": ndimage.gaussian_filter(ground, 8, mode="wrap"),
        "plantation": 30 * (np.cos(y) + np.cos(x)) + ground / 5,
        "rows": 100 + 30 * np.cos(x) + ground / 20,
    }[kind]
    for dy, dx in (0.3, -0.5), (0.9, 0.8):
        frames = [gain * moved(scene, dy * t, dx * t) for t, gain in enumerate(LIGHTS[light])]
        flow = np.array(gf.sequence_flow(np.float32(frames), mode="wrap"))[:, 4]
        is_sure = flow[2] > 0.8
        assert (endpoint_error(flow, dy, dx)[is_sure] > 1).sum() <= 0.01 * is_sure.sum()
        assert (light, dy) != ("steady", 0.3) or is_sure.mean() > 0.4


def test_a_still_scene_that_brightens_has_no_confident_motion(backend):
    frames = np.random.default_rng(0).normal(1000 + 5.0 * np.indices((9, 12, 12))[0], 0.01)
    assert not gf.sequence_flow(frames).confidence[4].any()


@pytest.mark.parametrize("shape", [(8, 8), (1, 8, 8), (3, 1, 8, 8)])
def test_a_single_frame_is_refused(shape):
    with pytest.raises(ValueError, match="is a single frame"):
        gf.sequence_flow(np.ones(shape))


def test_floor_is_a_mean_square_gradient(backend):
    ramp = np.broadcast_to(3.0 * np.arange(12), (9, 12, 12))
    assert (gf.sequence_flow(ramp, floor=8.99).case[MIDDLE] == 1).all()
    assert (gf.sequence_flow(ramp, floor=9.01).case[MIDDLE] == 0).all()


@pytest.mark.parametrize(
    ("gain", "offset", "dtype"), [(1e-12, 0, "f4"), (1e15, 0, "f4"), (0.01, 1e7, "f8")]
)
def test_the_grey_scale_does_not_matter(backend, gain, offset, dtype):
    flow = gf.sequence_flow((two_waves((9, 12, 12)) * gain + offset).astype(dtype))
    assert endpoint_error(flow, *VELOCITY)[MIDDLE].max() < 1.1e-4


def test_missing_pixels_and_ends_give_no_false_motion(backend):
    frames = two_waves((7, 24, 24))
    frames[:, 10:13, 10:13] = frames[3, 18, 5] = np.nan
    flow = gf.sequence_flow(frames, mode="constant", cval=np.nan)
    assert endpoint_error(flow, *VELOCITY)[flow.case == 2].max() < 2e-4
    assert (flow.case[1:-1] == 2).mean() > 0.6
    assert_array_equal(np.isnan(flow.case), np.isnan(frames))


def test_a_designed_gradient_does_better_still(backend):
    flow = gf.sequence_flow(two_waves((11, 12, 12)), family=gf.design.gradient(7, ndim=3))
    assert endpoint_error(flow, *VELOCITY)[5, 5:-5, 5:-5].max() < 1e-5


@pytest.mark.parametrize("backend", ["cpu", "numpy"], indirect=True)
def test_memory_does_not_grow_with_the_frames(backend):
    def peak(count):
        frames = np.float32(two_waves((count, 32, 32)))
        out = tuple(np.empty_like(frames) for _ in range(4))
        tracemalloc.start()
        try:
            gf.sequence_flow(frames=frames, out=out)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(60) - peak(10) < 25 * 32 * 32 * 4  # half of one copy of the added frames


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"family": "best"}, "family='best' is not one of"),
        ({"family": gf.design.Gradient(np.array([-1.0, 1]), np.ones(2) / 2, 0, 3)}, "odd number"),
        ({"floor": -1}, "floor=-1 is out of range"),
        ({"aperture": 2}, "aperture=2 is out of range"),
        ({"misfit": "low"}, "misfit='low' is not a number"),
        ({"axes": (0, 1, 2)}, "sequence_flow works on 2 axes"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.sequence_flow(two_waves(), **keywords)
