"""`destripe` leaves alone what has no stripes, and never makes an image worse."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.core.synthetic import synthetic_scene
from tests.support.stripes import OFFSETS, energy, hills, read, slanted, terrain, wave

Y, X = np.indices((200, 240))


def assert_unchanged(scene, **keywords):
    assert energy(gf.destripe(scene, **keywords) - scene) <= 0.01**2 * energy(
        scene - np.nanmean(scene)
    )


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    "name",
    [
        "landsat7_everest_b4.tif",
        "landsat7_rgb_collar.tif",
        "landsat8_b2_uint16.tif",
        "sentinel2_band_uint16.tif",
        "aster_dem_nodata9999.tif",
        "aerial_forest_rgb.tif",
        "taizhou_2000",
        "fingerprint.jpg",
    ],
)
@pytest.mark.parametrize("crops", [6, pytest.param(200, marks=pytest.mark.slow)])
def test_a_clean_scene_and_its_crops_stay(data, name, crops):
    scene, random = read(data, name), np.random.default_rng(0)
    assert_unchanged(scene)
    assert_unchanged(scene, along=0.3)
    for sides in (2 ** random.uniform(4, 8, (crops, 2))).astype(int):
        top, left = random.integers(scene.shape - sides)
        crop = scene[top : top + sides[0], left : left + sides[1]]
        if not np.isnan(crop).all():
            assert_unchanged(crop, widest=random.choice([6, 64, 640]))


LANDSCAPES = {
    "hills": hills(Y.shape),
    "smooth hills": ndimage.gaussian_filter(hills(Y.shape), 12),
    "a bowl": (Y - 70.0) ** 2 + X,
    "a straight coast": terrain(Y.shape) + 500 * (Y > 90),
    "a slanted road": terrain(Y.shape) + 50 * (abs(Y - 0.3 * X - 60) < 2),
    "a field of furrows": terrain(Y.shape) + 20 * np.sin(0.8 * Y) * (X < 140),
    "a town of fields": synthetic_scene(256, noise=2, collar=False)[0].astype(float),
    "an undeclared fill": np.where(Y < 30, -3.4e38, terrain(Y.shape)).astype(np.float32),
}


@pytest.mark.parametrize("scene", LANDSCAPES.values(), ids=LANDSCAPES)
def test_a_landscape_is_no_pattern(scene):
    assert_array_equal(gf.destripe(scene), scene)
    assert_array_equal(gf.destripe(scene.T), scene.T)


@pytest.mark.parametrize("strength", [0.1, 1, 10, 100])
@pytest.mark.parametrize("widest", [6, 64, 640])
def test_striped_hills_end_nearer_to_the_truth(strength, widest):
    scene, stripes = hills(Y.shape, seed=widest), strength * OFFSETS[Y]
    left = energy(gf.destripe(scene + stripes, widest=widest) - scene) / energy(stripes)
    assert left <= (0.8 if strength >= 1 else 1 + 1e-9)


def test_a_straight_coast_stays_among_stripes():
    scene, stripes = LANDSCAPES["a straight coast"], 3 * OFFSETS[Y]
    assert energy(gf.destripe(scene + stripes) - scene) < 0.15 * energy(stripes)


@pytest.mark.parametrize(("gain", "offset"), [(0.02, 0), (0, 40), (0.02, 10), (0.02, 40)])
@pytest.mark.parametrize("detectors", [16, 240])
def test_gains_are_told_from_offsets(gain, offset, detectors):
    is_lake = np.hypot(Y - 100, X - 120) < 60
    scene = terrain(Y.shape) * np.where(is_lake, 1, 20)
    gains, offsets = (it - it.mean() for it in OFFSETS[: 2 * detectors].reshape(2, -1))
    stripes = scene * gain * gains[X % detectors] + offset * offsets[X % detectors]
    error = gf.destripe(scene + stripes) - scene
    for part in is_lake, ~is_lake:
        assert energy(error[part]) < 0.3 * energy(stripes[part])


@pytest.mark.parametrize(
    "pattern",
    [lambda y, x: OFFSETS[y], slanted(0.3), wave(0.11, 0.23)],
    ids=["rows", "slanted", "wave"],
)
@pytest.mark.parametrize(
    "has_it",
    [X < 120, X < 210, Y < 100, (X > 70) | (Y > 60)],
    ids=["half", "most", "top", "corner"],
)
def test_a_pattern_is_not_spread(pattern, has_it):
    scene, added = terrain(Y.shape), 5 * pattern(Y, X) * has_it
    error = gf.destripe(scene + added) - scene
    assert energy(error[~has_it]) < 0.05**2 * 5**2 * np.sum(~has_it)
    assert energy(error) <= energy(added + 0 * scene) * (1 + 1e-9)


def test_stripes_go_beside_a_fill_that_has_none():
    scene = np.where(X + Y < 70, 0, terrain(Y.shape))
    stripes = 5 * OFFSETS[Y] * (scene != 0)
    error = gf.destripe(scene + stripes) - scene
    assert energy(error[scene == 0]) < 0.1**2 * 5**2 * np.sum(scene == 0)
    assert energy(error) < 0.2 * energy(stripes)
