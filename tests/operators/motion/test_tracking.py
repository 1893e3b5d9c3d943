"""Tracking on scenes whose motion is known."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from tests.support.motion_scenes import moved

VELOCITY = np.array([-0.4, 0.7])


def band_limited_noise(side, cutoff=0.25):
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    noise = np.random.default_rng(0).normal(size=(side, side))
    return np.fft.ifft2(np.fft.fft2(noise) * (frequency <= cutoff)).real


def drifting(count, side, velocity=VELOCITY, cutoff=0.25):
    scene = band_limited_noise(side, cutoff)
    return np.float32([moved(scene, *velocity * t) for t in range(count)])


def grid(rows, columns):
    return np.stack(np.meshgrid(rows, columns), axis=-1).reshape(-1, 2).astype(float)


@pytest.mark.parametrize(
    ("family", "error"),
    [("central", 3.0), ("central5", 1.1), ("optimal3", 0.11), ("optimal5", 0.003)],
)
def test_drift_after_44_frames(family, error):
    points = grid(np.arange(30, 120, 6), np.arange(8, 80, 6))
    tracks = gf.track(drifting(45, 128), points, family=family, aperture=0, misfit=1)
    drift = np.linalg.norm(tracks.positions[-1] - points - 44 * VELOCITY, axis=1)
    assert drift.mean() == pytest.approx(error, rel=0.25)


def test_lost_points_are_marked(backend):
    frames = drifting(12, 40)
    frames[6:, 22:] = 0
    points = [(12, 10), (12, 35), (3, 10), (-1, 5), (34, 10)]
    positions, left_image, lost_structure = gf.track(frames, points)
    assert_array_equal(left_image, [False, True, True, True, False])
    assert_array_equal(lost_structure, [False, False, False, False, True])
    assert_allclose(positions[:, 0], points[0] + np.arange(12)[:, None] * VELOCITY, atol=0.005)
    assert np.isnan(positions[-1, 1:]).all()
    assert np.isnan(positions[:, 3]).all()
    assert_allclose(positions[3, 1], points[1] + 3 * VELOCITY, atol=0.005)


def test_a_straight_edge_or_nodata_loses_a_point():
    t, _, x = np.indices((9, 24, 24))
    assert gf.track(np.sin(0.7 * (x - 0.5 * t)), [(12, 12)]).lost_structure.all()
    frames = drifting(20, 40)
    frames[:, :, 20:] = -9
    assert_array_equal(gf.track(frames, [(20, 15), (20, 3)], nodata=-9).lost_structure, [1, 0])


def test_a_point_on_a_turning_scene_keeps_to_its_circle():
    t, y, x = np.indices((41, 64, 64))
    turned = (x - 32 + 1j * (y - 32)) * np.exp(-0.04j * t)
    frames = np.cos(0.7 * (turned.real - 15)) + np.cos(0.8 * turned.imag)
    end = gf.track(frames, [(32, 47)]).positions[-1, 0] - 32
    assert np.hypot(*end) == pytest.approx(15, abs=0.15)  # Euler's method would add 0.5
    assert np.arctan2(*end) == pytest.approx(1.6, abs=0.02)


def test_max_shift_allows_fast_motion():
    velocity, points = np.array([1.5, -2.8]), grid([30, 50], [70, 90])
    tracks = gf.track(drifting(12, 128, velocity, cutoff=0.5), points, max_shift=3)
    assert_allclose(tracks.positions[-1], points + 11 * velocity, atol=0.1)


def test_any_container(cupy):
    frames, points = drifting(6, 16), [(8, 6)]
    expected = gf.track(frames, points).positions
    assert np.isfinite(expected).all()
    for wrap in cupy.asarray, da.from_array, xr.DataArray, np.ma.array, np.ndarray.tolist:
        assert_allclose(gf.track(wrap(frames), points).positions, expected, atol=1e-4)


def test_no_points():
    assert gf.track(drifting(6, 16), np.empty((0, 2))).positions.shape == (6, 0, 2)


@pytest.mark.parametrize(
    ("shape", "points", "keywords", "message"),
    [
        ((4, 9, 9), [(1, 1)], {}, "at least 5 frames"),
        ((9, 9), [(1, 1)], {}, r"it must be \(t, y, x\)"),
        ((9, 9, 9), (1, 1), {}, r"points has shape \(2,\)"),
        ((9, 9, 9), [(1, np.nan)], {}, "every position must be finite"),
        ((9, 9, 9), [(1, 1)], {"max_shift": 0}, "max_shift=0 is out of range"),
        ((9, 9, 9), [(1, 1)], {"aperture": 7}, "aperture=7 is out of range"),
    ],
)
def test_bad_arguments_are_named(shape, points, keywords, message):
    with pytest.raises(ValueError, match=message):
        gf.track(np.zeros(shape), points, **keywords)
