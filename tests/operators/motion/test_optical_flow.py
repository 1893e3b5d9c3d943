"""Optical flow on Middlebury's sequences, on real and hard scenes, and on known shifts."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from gpufilt.operators.registry import find_operator
from tests.support import flow_scenes as scenes
from tests.support.motion_scenes import endpoint_error, middlebury, moved, pair, texture

SHIFT = (9.3, -11.7)
INNER = np.s_[16:-16, 16:-16]


def planned(moving, **keywords):
    return find_operator(gf.optical_flow).plan(2, moving, **keywords)


def band(path, number=1):
    with rasterio.open(path) as dataset:
        return dataset.read(number)


def test_middlebury_is_better_than_dis_and_confidence_tells_the_errors(data):
    means = []
    for name, recorded in ("RubberWhale", 0.08), ("Grove2", 0.15), ("Venus", 0.29):
        first, second, dy, dx = middlebury(data, name)
        flow = gf.optical_flow(first, second)
        assert np.isfinite(flow).all()
        error = endpoint_error(flow, dy, dx)
        means.append(np.nanmean(error))
        assert means[-1] == pytest.approx(recorded, abs=0.007)
        assert means[-1] < np.nanmean(endpoint_error(scenes.finest_dis()(first, second), dy, dx))
        assert (flow.confidence > 0.8).mean() > 0.7
        assert (error[flow.confidence > 0.8] > 1).mean() <= 0.01
    assert np.mean(means) <= 0.19


@pytest.mark.parametrize("speed", [4, 12, 24])
def test_things_that_hide_each_other_are_followed_better_than_by_dis(speed):
    drawn = [scenes.layers(seed, speed) for seed in range(4)]
    ours, theirs = (
        np.mean([scene.errors(method(*scene[:2])) for scene in drawn])
        for method in (gf.optical_flow, scenes.finest_dis())
    )
    assert ours < theirs


@pytest.mark.parametrize(
    ("width", "speed", "degrees", "max_shift"),
    [(30, 16, 0, 32), (20, 27, 90, 32), (20, 9, 10, 32), (16, 8, 125, 8), (40, 50, 70, 64)],
)
def test_a_narrow_glacier_keeps_its_speed(width, speed, degrees, max_shift):
    scene, is_middle = scenes.glacier(width, speed, degrees)
    flow = gf.optical_flow(*scene[:2], max_shift=max_shift)
    stays = (scenes.Y + scene.dy < scenes.SIDE) & (scenes.X + scene.dx < scenes.SIDE)
    assert (scene.errors(flow)[is_middle & stays] < 0.5).mean() > 0.95


@pytest.mark.parametrize(
    ("rows", "offset", "slope", "shift"),
    [(12, 16, 0.15, (1.3, -2.4)), (14, 8, -0.1, (-11.3, 9.4)), (8, 0, 0, (9.3, 6.4))],
)
def test_scan_line_gaps_do_not_mislead_the_coarse_levels(rows, offset, slope, shift):
    scene = scenes.with_gaps(scenes.shifted(scenes.terrain(0), *shift), rows, offset, slope)
    errors = scene.errors(gf.optical_flow(*scene[:2]))[INNER]
    assert np.isfinite(errors).mean() > 0.2
    assert (errors[np.isfinite(errors)] > 1).mean() < 0.01


def ground(**options):
    return scenes.shifted(scenes.terrain(0), *SHIFT, **options)


def with_moving(scene, moving):
    return scene._replace(moving=moving(scene.moving))


# For each kind: a scene, its max_shift, and the least share of results with a high confidence.
KINDS = {
    "clean": (ground, 32, 0.8),
    "noisy": (lambda: ground(noise=0.1), 32, 0.7),
    "smooth": (lambda: scenes.shifted(scenes.hills(0, 4), *SHIFT), 32, 0.7),
    "very smooth": (lambda: scenes.shifted(scenes.hills(0, 9), *SHIFT, noise=0.01), 32, 0),
    "flicker": (lambda: scenes.with_flicker(ground()), 32, 0.8),
    "clouds": (lambda: scenes.with_clouds(ground()), 32, 0.2),
    "gaps": (lambda: scenes.with_gaps(ground(), 12, 0), 32, 0.7),
    "occlusion": (lambda: scenes.layers(0, 16), 32, 0.6),
    "little overlap": (lambda: scenes.shifted(scenes.terrain(0), 28, -30, side=64), 32, 0.2),
    "plantation": (lambda: scenes.plantation(6, 0, 1.3, -2.4), 32, 0),
    "slanted plantation": (lambda: scenes.plantation(13.4, 25, *SHIFT), 32, 0),
    "plantation, far search": (lambda: scenes.plantation(6.5, 5, *SHIFT), 100, 0),
    "plantation, near search": (lambda: scenes.plantation(9, 25, 1.3, -2.4), 3, 0.8),
    "beyond max_shift": (lambda: scenes.shifted(scenes.terrain(0), 12, 45), 32, 0),
    "just beyond max_shift": (lambda: scenes.shifted(scenes.hills(0, 3), 2, 10.4), 8, 0),
    "reversed": (lambda: with_moving(ground(), np.negative), 32, 0),
    "unrelated": (lambda: with_moving(ground(), np.transpose), 32, 0),
    "unrelated, near search": (lambda: with_moving(ground(), np.transpose), 4, 0),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_high_confidence_is_seldom_wrong_and_common_on_good_matches(kind):
    draw, max_shift, least = KINDS[kind]
    scene = draw()
    flow = gf.optical_flow(*scene[:2], max_shift=max_shift)
    is_sure = flow.confidence > 0.8
    assert (scene.errors(flow)[is_sure] > 1).sum() <= 0.01 * is_sure.sum()
    assert is_sure.sum() >= least * np.isfinite(flow.dy).sum()


def test_the_ground_between_the_trees_tells_the_right_row():
    scene = scenes.plantation(6, 0, 1.3, -2.4)
    assert scene.errors(gf.optical_flow(*scene[:2]))[INNER].max() < 0.5


@pytest.mark.parametrize(
    "name", ["landsat7_everest_b4", "sentinel2_band_uint16", "aerial_forest_rgb", "rgbn_4band"]
)
def test_a_real_scene_moved_by_15_pixels_with_another_gain(data, name):
    scene = band(data / "scenes" / f"{name}.tif").astype(float)
    flow = gf.optical_flow(scene, 0.7 * moved(scene, *SHIFT) + 40)
    assert np.median(endpoint_error(flow, *SHIFT)) <= 0.02


def test_two_dates_agree_where_they_are_confident(data):
    """They are registered to about a third of a pixel, and much land changed between them."""
    first, second = (band(data / "scenes" / f"taizhou_{year}", 4) for year in (2000, 2003))
    flow = gf.optical_flow(first[20:, :-15], second[:-20, 15:])
    error = endpoint_error(flow, 20, -15)
    is_confident = flow.confidence > np.median(flow.confidence)
    assert np.median(error) < 0.4
    assert error[is_confident].mean() < error[~is_confident].mean() / 3


def test_every_backend_finds_a_shift_through_a_pyramid(backend):
    flow = gf.optical_flow(*pair((48, 64), 5.3, -6.6), max_shift=8)
    assert np.median(endpoint_error(flow, 5.3, -6.6)) < 0.01
    assert np.median(flow.confidence) > 0.8


@pytest.mark.parametrize(
    ("max_shift", "shift"), [(0.5, (0.4, -0.2)), (4, (-4, 3.5)), (32, (-31.6, 28)), (40, (36, 40))]
)
def test_motion_up_to_max_shift_is_found(max_shift, shift):
    flow = gf.optical_flow(*pair((240, 240), *shift), max_shift=max_shift)
    assert endpoint_error(flow, *shift)[48:-48, 48:-48].max() < 0.05


def test_a_varying_flow_registers_the_moving_image():
    moving = texture((160, 200))
    y, x = np.indices(moving.shape)
    dy, dx = 5 * np.sin(x / 60), 0.04 * (x - y)
    reference = gf.warp(moving, dy, dx, interpolation="optimal8")
    flow = gf.optical_flow(reference, moving)
    assert np.median(endpoint_error(flow, dy, dx)) < 0.05
    assert np.abs(gf.warp(moving, flow.dy, flow.dx) - reference)[INNER].mean() < 0.5


@pytest.mark.parametrize(
    ("gain", "offset", "dtype"), [(1e-25, 0, "f4"), (1e30, 0, "f4"), (1e-4, 1e7, "f8")]
)
def test_the_grey_scale_does_not_matter(backend, gain, offset, dtype):
    reference, moving = (image.astype(dtype) for image in pair((24, 32), 0.6, -0.3))
    expected = gf.optical_flow(reference, moving, max_shift=1)
    assert_allclose(
        gf.optical_flow(reference, moving * gain + offset, max_shift=1), expected, 0, 1e-3
    )


def test_uneven_lighting_does_not_matter():
    reference, moving = pair((128, 128), *SHIFT)
    y, x = np.indices(moving.shape)
    lit = moving * (1 + 0.5 * np.sin(x / 25)) + 80 * np.cos(y / 30)
    assert np.median(endpoint_error(gf.optical_flow(reference, lit), *SHIFT)) < 0.02


@pytest.mark.parametrize("with_nodata", [(0,), (1,), (0, 1)])
@pytest.mark.parametrize(
    ("pattern", "typical", "worst"),
    [("cloud", 0.01, 0.25), ("dust", 0.05, 0.4), ("stripes", 0.03, 0.5)],
)
def test_missing_pixels_give_no_false_motion(with_nodata, pattern, typical, worst):
    images = pair((200, 200), *SHIFT)
    y, x = np.indices(images[0].shape)
    missing = {
        "cloud": np.hypot(y - 90, x - 110) < 35,
        "dust": np.random.default_rng(0).random(y.shape) < 0.05,
        "stripes": (y + x // 8) % 33 < 4,
    }[pattern]
    for index in with_nodata:
        images[index][missing] = 0
    flow = gf.optical_flow(*images, nodata=0)
    # The shift rounds to (9, -12), and a little error takes some pixels to the next.
    hidden = np.roll(missing, (-9, 12), (0, 1)) & (1 in with_nodata)
    assert np.isnan(flow)[:, missing].all()
    assert (np.isnan(flow) != (missing | hidden))[:, *INNER].mean() < 0.01
    error = endpoint_error(flow, *SHIFT)[INNER]
    assert np.nanmedian(error) < typical
    assert np.nanmax(error) < worst


def test_every_way_to_mark_the_moving_images_nodata(backend):
    reference, moving = (np.rint(image) for image in pair((16, 24), 0.6, -0.3))
    moving[5:9, 10:14] = 9999
    options = {"max_shift": 1, "window": 5}
    expected = gf.optical_flow(reference, np.where(moving == 9999, np.nan, moving), **options)
    for marked, nodata in (
        (moving.astype(np.int16), 9999),
        (np.ma.masked_equal(moving, 9999), None),
        (xr.DataArray(moving, attrs={"_FillValue": 9999}), None),
    ):
        actual = gf.optical_flow(reference=reference, moving=marked, nodata=nodata, **options)
        assert_allclose(actual, expected, atol=1e-5)


def test_there_is_no_confidence_without_evidence():
    reference, moving = pair((128, 128), *SHIFT)
    assert gf.optical_flow(reference, moving).confidence[:, :4].max() < 0.05  # these have left
    assert np.median(gf.optical_flow(reference, texture((128, 128), seed=5)).confidence) < 0.15
    stripes = gf.optical_flow(*(np.tile(image[0], (128, 1)) for image in pair((1, 128), 0, 2.5)))
    assert stripes.confidence[INNER].max() < 0.01
    assert_allclose(stripes.dx[INNER], 2.5, atol=0.05)


def test_flat_images_are_still(backend):
    flat = np.full((20, 30), 0.1, np.float32)
    gappy = np.where(np.eye(20, 30), np.nan, flat)
    assert np.nanmax(np.abs(gf.optical_flow(flat, gappy, max_shift=1))) < 1e-6


def test_a_wider_window_averages_more_noise():
    rng = np.random.default_rng(0)
    noisy = [image + rng.normal(0, 8, image.shape) for image in pair((128, 128), *SHIFT)]
    flows = (gf.optical_flow(*noisy, window=window) for window in (9, 19, 41))
    narrow, middling, wide = (np.median(endpoint_error(flow, *SHIFT)) for flow in flows)
    assert wide < middling / 1.5 < narrow / 1.5**2


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("window", [5, 33, 35, 255])
def test_fused_and_split_steps_agree_with_the_reference(backend, window):
    images, options = pair((20, 36), 0.6, -0.3), {"max_shift": 1, "window": window}
    expected = gf.optical_flow(*images, **options, backend="numpy")
    assert_allclose(gf.optical_flow(*images, **options), expected, atol=1e-4)


@pytest.mark.parametrize(
    "backend", [pytest.param("cuda", marks=pytest.mark.slow), "cpu"], indirect=True
)
def test_a_deep_pyramid_with_holes_agrees_with_the_reference(backend):
    reference, moving = pair((45, 70), 3.3, -5.6)
    reference[20:26, 30:50] = moving[5:9, 10:30] = np.nan
    expected = gf.optical_flow(reference, moving, max_shift=33, backend="numpy")
    assert_allclose(gf.optical_flow(reference, moving, max_shift=33), expected, atol=1e-3)


@pytest.mark.parametrize("max_shift", [3, 11, 32, 40])
def test_chunks_leave_no_seams(max_shift):
    """Unrelated images carry a disturbance the farthest."""
    reference, moving = (np.float32(texture((41, 1501), seed)) for seed in (1, 2))
    for a, b in (reference, moving), (reference.T, moving.T):
        chunked = gf.optical_flow(da.from_array(a, chunks=377), b, max_shift=max_shift)
        assert_allclose(da.compute(*chunked), gf.optical_flow(a, b, max_shift=max_shift), atol=1e-3)


@pytest.mark.parametrize("window", [13, 35])
def test_it_holds_no_more_memory_than_it_declares(window):
    reference, moving = pair((400, 400), 1, 1)
    out = tuple(np.empty_like(reference) for _ in range(3))
    tracemalloc.start()
    try:
        gf.optical_flow(reference, moving, window=window, out=out, backend="cpu")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= planned(moving, window=window).temporaries * reference.nbytes


def test_one_image_can_be_matched_with_each_band():
    reference, moving = pair((40, 40), 0.6, -0.3)
    flows = gf.optical_flow(np.stack([reference, moving]), moving, max_shift=1)
    assert_array_equal(flows.dx[0], gf.optical_flow(reference, moving, max_shift=1).dx)
    assert not flows.dx[1].any()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"moving": np.ones((8, 9))}, r"moving has shape \(8, 9\)"),
        ({"moving": 3}, "moving=3 is not an image"),
        ({"moving": np.ones((9, 9), complex)}, "moving has dtype complex128"),
        ({"max_shift": 0}, "max_shift=0 is out of range"),
        ({"max_shift": 1e9}, "at most 1024"),
        ({"window": 12}, "window=12 is even"),
        ({"window": 3}, "from 5 to 255"),
        ({"mode": "wrap"}, "mode='wrap' is not one of 'reflect'"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.optical_flow(np.ones((9, 9)), **{"moving": np.ones((9, 9))} | keywords)


def test_the_smallest_max_shift_is_allowed():
    image = np.random.default_rng(0).random((24, 24))
    assert gf.optical_flow(image, image, max_shift=5e-324).dx.shape == image.shape
