"""`inpaint` fills the gaps in a series of frames along a motion."""

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf

VELOCITY = (-1.2, 2.1)


@pytest.fixture(params=["numpy", "cpu"])
def host_backend(request):
    with gf.use_backend(request.param):
        yield


def along(frames, velocity=VELOCITY, **keywords):
    keywords = {"distance": 1, "rho": 0.3, "axes": (-3, -2, -1)} | keywords
    return gf.inpaint(frames, direction=velocity, **keywords)


def waves(y, x):
    normals = np.radians([20, 110])
    return sum(np.sin(2 * np.pi / 8 * (y * np.sin(a) + x * np.cos(a))) for a in normals)


def moving(pattern, shape, velocity=VELOCITY):
    t, y, x = np.indices(shape)
    return pattern(y - velocity[0] * t, x - velocity[1] * t).astype(np.float32)


def without(frames, *gaps):
    gappy = frames.copy()
    for gap in gaps:
        gappy[gap] = np.nan
    return gappy


def test_a_missing_frame_of_moving_waves_is_restored(backend):
    truth = moving(waves, (3, 20, 30))
    filled, inner = along(without(truth, 1)), np.s_[5:-5, 6:-6]
    assert_array_equal(filled[::2], truth[::2])
    assert np.abs(filled[1] - truth[1])[inner].max() < 0.005
    assert np.abs(truth[::2].mean(axis=0) - truth[1]).max() == pytest.approx(1.54, abs=0.01)


def test_the_fill_is_the_mean_of_the_neighbours_moved_along(host_backend):
    frames = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, 40, 50)), (0, 2, 2))
    before, after = (
        ndimage.shift(frames[t], np.multiply(VELOCITY, 1 - t), order=5) for t in (0, 2)
    )
    error = along(without(frames, 1))[1] - (before + after) / 2
    assert np.abs(error[10:-10, 10:-10]).max() < 0.005 * frames.std()


def test_a_plane_that_brightens_is_restored_right_up_to_other_holes(host_backend):
    truth = moving(lambda y, x: 3 * y - 2 * x, (9, 40, 60)) + 5 * np.arange(9)[:, None, None]
    gappy = without(truth, np.s_[3:6, 15:25, 20:40], np.s_[2, 20:, :27], np.s_[6, 12:16, 30:33])
    assert_allclose(along(gappy, distance=3)[3:6], truth[3:6], atol=1e-3)


def test_paths_curve_with_a_velocity_at_each_pixel(host_backend):
    t, y, x = np.indices((6, 48, 48)) - np.reshape([0, 24, 24], (3, 1, 1, 1))
    turned = (x + 1j * y) * np.exp(-0.1j * t)
    truth = waves(turned.imag, turned.real)
    filled = along(without(truth, np.s_[1:5]), (0.1 * x[0], -0.1 * y[0]), distance=2)
    assert np.abs(filled - truth)[np.hypot(y, x) < 18].max() < 0.02


def test_paths_follow_a_velocity_that_changes_in_time(host_backend):
    t, y, x = np.indices((5, 12, 50))
    truth = waves(y, x - 0.4 * t**2)
    filled = along(without(truth, np.s_[1:4]), (0, 0.8 * t), distance=2)
    assert np.abs(filled - truth)[..., 10:-10].max() < 0.005


def test_a_path_keeps_its_velocity_where_that_is_missing_and_rests_if_it_has_none(host_backend):
    truth = moving(waves, (3, 8, 30), (0, 2))
    speed = np.reshape([np.nan, 2, np.nan], (3, 1, 1))
    assert_allclose(along(without(truth, 1), (0, speed)), truth, atol=1e-6)
    resting = along(without(truth, 1), (0, np.full(truth.shape, np.nan)))
    assert_allclose(resting[1], truth[::2].mean(axis=0), atol=1e-6)


def test_a_fast_motion_is_followed(host_backend):
    truth = moving(waves, (3, 4, 500), (0, 203))
    assert_allclose(along(without(truth, 1), (0, 203)), truth, atol=1e-6)


def test_at_rest_distance_counts_frames_as_it_does_rows_and_columns(host_backend):
    gappy = without(moving(waves, (9, 16, 16)), np.s_[1:8, 2:13, 3:12])
    far = ndimage.distance_transform_cdt(np.isnan(gappy)) > 2
    assert far.any()
    assert_array_equal(np.isnan(along(gappy, (0, 0), distance=2)), far)


def test_what_no_frame_shows_is_filled_within_its_own(host_backend):
    gappy = without(moving(waves, (3, 20, 20)), np.s_[:, 8:12, 8:12])
    assert_array_equal(along(gappy, (0, 0), distance=2), gf.inpaint(gappy, distance=2, rho=0.3))


def test_a_first_frame_comes_from_the_second_unless_gaps_must_be_enclosed(host_backend):
    truth = moving(waves, (4, 12, 24), (0, 1))
    gappy = without(truth, 0, 2)
    assert_allclose(along(gappy, (0, 1))[..., :-1], truth[..., :-1], atol=1e-6)
    enclosed = along(gappy, (0, 1), where="enclosed")
    assert np.isnan(enclosed[0]).all()
    assert_allclose(enclosed[2, :, 1:-1], truth[2, :, 1:-1], atol=1e-6)


def test_a_mask_chooses_the_pixels_to_fill(host_backend):
    gappy, wanted = without(moving(waves, (3, 12, 24)), 1), np.arange(24) < 10
    expected = np.where(wanted, along(gappy), gappy)
    assert_array_equal(along(gappy, where=wanted), expected)


def test_paths_wrap_in_space_and_time(backend):
    first = np.random.default_rng(0).integers(1, 60000, (8, 12), np.uint16)
    truth = np.stack([np.roll(first, (2 * t, -3 * t), (0, 1)) for t in range(4)])
    gappy = truth * np.uint16([0, 1, 1, 0])[:, None, None]
    assert_array_equal(along(gappy, (2, -3), mode="wrap", nodata=0, dtype=np.uint16), truth)


def test_chunks_and_named_dimensions_change_nothing():
    gappy = without(moving(waves, (8, 6, 400)), 3, np.s_[4:6, :, 190:215])
    velocity = (0, 30 + np.sin(np.arange(400) / 20))
    whole = along(gappy, velocity)
    assert_allclose(along(da.from_array(gappy, (2, 6, 200)), velocity).compute(), whole, atol=1e-5)
    labelled = xr.DataArray(gappy, dims=("time", "y", "x")).transpose("y", "x", "time")
    named = along(labelled, axes=("time", "y", "x")).transpose("time", "y", "x")
    assert_allclose(named, along(gappy), atol=1e-5)


def test_clouds_over_a_moving_real_scene(data):
    with rasterio.open(data / "scenes" / "landsat7_everest_b4.tif") as file:
        scene = file.read(1)[200:400, 300:500].astype(np.float32)
    truth = np.stack([ndimage.shift(scene, np.multiply(VELOCITY, t), order=5) for t in range(7)])
    truth = truth[:, 20:-20, 20:-20]
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), (0, 8, 8))
    clouds = noise > np.quantile(noise, 0.7)
    gappy = np.where(clouds, np.nan, truth)
    ours, at_rest, by_frame = (
        np.abs(filled - truth)[clouds].mean()
        for filled in (
            along(gappy, distance=32, rho=2.5),
            along(gappy, (0, 0), distance=32, rho=2.5),
            gf.inpaint(gappy),
        )
    )
    print(f"mean error {ours:.1f}; at rest {at_rest:.1f}; frame by frame {by_frame:.1f}")
    assert ours < 0.15 * min(at_rest, by_frame)


@pytest.mark.parametrize("direction", [None, 0.5, (1, 2, 3)])
def test_a_series_needs_a_velocity(direction):
    with pytest.raises(ValueError, match=r"not a velocity \(vy, vx\)"):
        along(np.ones((3, 4, 4)), direction)
