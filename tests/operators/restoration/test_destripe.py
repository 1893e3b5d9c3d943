"""`destripe` removes stripes and waves that were added, and leaves clean scenes alone."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf

OFFSETS = np.random.default_rng(0).normal(size=4000)


def slanted(angle):
    return lambda y, x: OFFSETS[np.rint(y * np.cos(angle) - x * np.sin(angle)).astype(int)]


def wave(fy, fx):
    return lambda y, x: 2**0.5 * np.sin(2 * np.pi * (fy * y + fx * x) + 1)


def energy(values):
    return np.nansum(np.square(values, dtype=float))


def share_removed(scene, pattern, strength, **keywords):
    stripes = strength * pattern(*np.indices(scene.shape)) + 0 * scene
    result = gf.destripe((scene + stripes).astype(np.float32), **keywords)
    assert_array_equal(np.isnan(result), np.isnan(scene))
    return 1 - energy(result - scene) / energy(stripes)


def read(data, name):
    with rasterio.open(data / "scenes" / f"{name}.tif") as file:
        return file.read(1, masked=True).astype(np.float32).filled(np.nan)


@pytest.mark.parametrize("name", ["landsat7_everest_b4", "landsat7_rgb_collar"])
@pytest.mark.parametrize(
    ("pattern", "along", "min_share"),
    [
        (lambda y, x: OFFSETS[y], "auto", 0.97),
        (lambda y, x: OFFSETS[x], "auto", 0.97),
        (lambda y, x: OFFSETS[y % 16] - OFFSETS[:16].mean(), "auto", 0.99),
        (wave(0.0831, 0.1277), "auto", 0.99),
        (lambda y, x: wave(0.021, -0.033)(y, x) + wave(0.31, 0.07)(y, x), "auto", 0.99),
        (slanted(0.3), 0.3, 0.9),
        (slanted(1.9), 1.9, 0.9),
    ],
    ids=["rows", "columns", "16 detectors", "a wave", "two waves", "slanted", "steep"],
)
def test_added_stripes_go(data, name, pattern, along, min_share):
    scene = read(data, name)
    assert share_removed(scene, pattern, 0.3 * np.nanstd(scene), along=along) > min_share


@pytest.mark.parametrize(
    "name",
    [
        "landsat7_everest_b4",
        "landsat7_rgb_collar",
        "landsat8_b2_uint16",
        "sentinel2_band_uint16",
        "aster_dem_nodata9999",
        "aerial_forest_rgb",
        "rgbn_4band",
    ],
)
@pytest.mark.parametrize("along", ["auto", 0.3])
def test_a_clean_scene_changes_by_under_a_thousandth(data, name, along):
    scene = read(data, name)
    assert energy(gf.destripe(scene, along=along) - scene) < 0.001**2 * energy(scene)


def terrain(shape=(70, 100)):
    scene = 100 + 10 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 1)
    scene[20:30, 30:45] = np.nan
    return scene


@pytest.mark.parametrize(
    ("pattern", "along"),
    [
        (lambda y, x: (OFFSETS[y] - OFFSETS[y + 1]) + (OFFSETS[x] - OFFSETS[x + 1]), "auto"),
        (lambda y, x: OFFSETS[x + y] - OFFSETS[x + y + 1], -np.pi / 4),
        (lambda y, x: np.cos(2 * x - y), np.arctan2(2, 1)),
        (wave(-0.213, 0.127), "waves"),
        (lambda y, x: (-1.0) ** (y + x), "waves"),
    ],
)
def test_each_kind_on_each_backend(backend, pattern, along):
    assert share_removed(terrain(), pattern, 10, along=along) > 0.95


def test_only_what_was_asked_for_goes():
    assert share_removed(terrain(), lambda y, x: OFFSETS[y], 10, along="columns") < 0.01
    assert share_removed(terrain(), lambda y, x: OFFSETS[x], 10, along="rows") < 0.01


def test_bands_wider_than_the_widest_stay():
    scene, pattern = terrain((400, 100)), wave(1 / 40, 0)
    assert share_removed(scene, pattern, 10) > 0.95
    assert share_removed(scene, pattern, 10, widest=8) < 0.05


def test_a_ramp_is_no_stripe():
    ramp = np.add.outer(3.0 * np.arange(60), np.arange(70))
    assert_allclose(gf.destripe(ramp), ramp, atol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"along": "x"}, "along='x' is not one of"),
        ({"along": np.nan}, "along=nan is not a finite number"),
        ({"widest": 0}, "widest=0 is out of range"),
        ({"axes": 0}, "destripe works on 2 axes, but `axes` names 1"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gf.destripe(np.ones((4, 6)), **keywords)
