import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.operators.motion.registration import local_motion, sampling
from tests.support.motion_scenes import moved, texture
from tests.support.registration_scenes import (
    affine,
    clouded,
    displaced,
    errors,
    flooded,
    plantation,
)

MODELS = ("shift", "affine", "polynomial", "flow")
SCENE = texture((200, 220))
Y, X = np.indices(SCENE.shape)
STILL, TURNED = affine((0, 0)), affine((7.3, -4.6), degrees=0.8, stretch=0.004)
CHIP = SCENE[:64, :72]
SHIFTED_CHIP = moved(SCENE, 2.3, -1.4)[:64, :72]
QUICK = {"model": "shift", "max_shift": 4}

may_fall_back = pytest.mark.filterwarnings("ignore:the matches do not fix")


def misplacement(reference, moving, **keywords):
    """Linear interpolation is exact for the bands that hold positions."""
    return errors(gf.register(reference, moving, interpolation="linear", **keywords).image)


def worst(reference, moving, **keywords):
    return np.nanmax(misplacement(reference, moving, **keywords))


def noisy(image, seed, share=0.1):
    """The noise is a share of the usual step between neighbours."""
    spread = share * np.nanmedian(np.abs(np.diff(image)))
    return image + np.random.default_rng(seed).normal(0, spread, image.shape)


def sliding(motion, by, size):
    """A fifth of a scene of this size moves further."""

    def slid(y, x):
        slides = (y > size[0] / 20) & (x > size[1] / 20)
        return np.add(motion(y, x), [by * slides, by / 2 * slides])

    return slid


def spoilt(scene, kind, motion, seed):
    """A reference and a displaced image. Its positions follow the ground that stays put."""
    y, x = np.indices(scene.shape)
    if kind == "sea":
        is_sea = x + 0.3 * y > 0.55 * scene.shape[1]
        reference, scene = (flooded(scene, is_sea, seed + n, glint=seed % 2) for n in (0, 100))
        return reference, displaced(noisy(scene, seed), motion)
    moving = displaced(scene, motion)
    if kind == "cloud":
        moving[0] = clouded(moving[0], 0.3, seed)
        scene = clouded(scene, 0.3, seed + 50) if seed % 2 else scene
    elif kind == "slide":
        moving[0] = displaced(scene, sliding(motion, (0.7, 1.5, 4)[seed % 3], scene.shape))[0]
    else:
        moving[0, (y + x // 9) % 33 < 12] = np.nan
        scene = np.where((y + x // 9 + 14 * (seed % 2)) % 33 < 12, np.nan, scene)
    moving[0] = noisy(moving[0], seed)
    return scene, moving


def random_motion(seed):
    rng = np.random.default_rng(seed)
    return affine(rng.uniform(-15, 15, 2), rng.uniform(-0.6, 0.6), rng.uniform(-0.005, 0.005))


@pytest.mark.parametrize("kind", ["cloud", "sea", "slide", "gaps"])
def test_what_spoils_a_scene_does_not_spoil_the_fit(kind):
    assert worst(*spoilt(SCENE, kind, TURNED, 1), max_shift=12) < 0.1


def test_it_says_what_it_found_across_reversed_contrast():
    found = gf.register(SCENE, 1e-4 * (5 - displaced(SCENE, TURNED)[0] ** 2), max_shift=12)
    assert found.model == "affine"
    assert_allclose(found.shift, (7.3 + 0.09, -4.6 + 0.08), atol=0.02)
    assert found.residual < 0.05
    assert found.matches > 500


@may_fall_back
@pytest.mark.parametrize("model", MODELS[2:])
def test_an_aligned_coast_stays_put_beside_a_glinting_sea(model):
    is_sea = (Y > 60) | (X > 90)
    moving = displaced(noisy(flooded(SCENE, is_sea, 2, glint=1), 0, 0.3), STILL)
    assert worst(flooded(SCENE, is_sea, 1, glint=1), moving, model=model, max_shift=8) < 0.1


def test_an_image_is_its_own_registration():
    assert_allclose(gf.register(CHIP, CHIP, max_shift=4).image, CHIP, rtol=1e-12)


@pytest.mark.slow
def test_a_polynomial_follows_a_bend_that_an_affine_map_is_warned_of():
    moving = displaced(SCENE, lambda y, x: (1 + 2e-6 * y**3 + 1e-4 * y * x, 4e-4 * x * x))
    assert worst(SCENE, moving, model="polynomial", max_shift=8) < 0.15
    with pytest.warns(UserWarning, match="model") as caught:
        gf.register(SCENE, moving, max_shift=8)
    assert "pixels" in str(caught[-1].message)


def test_flow_follows_waves():
    moving = displaced(SCENE, lambda y, x: (3 + 2 * np.sin(x / 25), 2 * np.cos(y / 30)))
    assert np.nanmean(misplacement(SCENE, moving, model="flow", max_shift=8)) < 0.06


@pytest.mark.slow
def test_flow_follows_a_slide_and_leaves_the_rest_across_its_tiles(monkeypatch):
    monkeypatch.setattr(local_motion, "_TILE", 128)
    monkeypatch.setattr(local_motion, "_MAX_TABLE_BYTES", 0)
    moving = displaced(SCENE, sliding(STILL, 9, SCENE.shape))
    off = misplacement(SCENE, moving, model="flow", max_shift=12)
    assert np.nanmax(off[(Y < 90) | (X < 100)]) < 0.1
    assert np.nanmax(off[130:, 141:]) < 0.3


@may_fall_back
def test_pieces_leave_no_seams(monkeypatch):
    moving = displaced(CHIP, lambda y, x: (1 + np.sin(x / 12), 0 * x))
    whole = gf.register(CHIP, moving, model="flow", max_shift=4).image
    monkeypatch.setattr(sampling, "_MAX_PIECE_VALUES", 3000)
    assert_allclose(gf.register(CHIP, moving, model="flow", max_shift=4).image, whole, atol=1e-3)


@pytest.mark.slow
def test_an_island_is_found_in_a_large_sea():
    sea = np.random.default_rng(0).normal(size=(2, 1700, 1700)).astype(np.float32)
    sea[0, 1500:1564, 300:372], sea[1, 1500:1564, 300:372] = CHIP, SHIFTED_CHIP
    assert_allclose(gf.register(*sea, **QUICK).shift, (2.3, -1.4), atol=0.05)


def test_a_small_chip_gets_a_shift_and_a_warning():
    with pytest.warns(UserWarning, match="so the shift model was used"):
        found = gf.register(CHIP[:32, :32], SHIFTED_CHIP[:32, :32])
    assert found.model == "shift"
    assert_allclose(found.shift, (2.3, -1.4), atol=0.05)


@pytest.mark.slow
def test_a_plantation_is_matched_by_its_flaws_or_refused():
    motion = affine((9.5, -7.4))
    trees = plantation((130, 130), 8, 0, irregularity=0.2)
    assert (
        worst(trees, displaced(noisy(trees, 0, 0.02), motion), model="shift", max_shift=12) < 0.05
    )
    trees = plantation((130, 130), 8, 0, irregularity=0)
    with pytest.raises(ValueError, match="its pattern repeats"):
        gf.register(noisy(trees, 0), noisy(displaced(trees, motion)[0], 1), max_shift=12)


@pytest.mark.slow
@pytest.mark.parametrize(("period", "angle"), [(4.3, 0), (8.4, 0.1), (16.5, 0)])
def test_a_lattice_is_not_matched_by_its_moire(period, angle):
    def lattice(dy, dx):
        phase = 2 * np.pi / period * np.exp(1j * angle) * (Y - dy + 1j * (X - dx))[:130, :130]
        return noisy(np.exp(np.cos(phase.real) + np.cos(phase.imag)), int(dy), 0.05)

    with pytest.raises(ValueError, match="its pattern repeats"):
        gf.register(lattice(0, 0), lattice(9.5, -7.4), max_shift=16)


def smooth_noise(seed):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(100, 100)), 12)


ROWS = np.sin(0.7 * X + 0.1 * Y)[:100, :100]


@pytest.mark.parametrize(
    ("reference", "moving"),
    [
        pytest.param(CHIP, texture(CHIP.shape, 1), id="other ground"),
        pytest.param(smooth_noise(0), smooth_noise(1), id="other hills"),
        pytest.param(CHIP * 0, CHIP * 0, id="flat"),
        pytest.param(CHIP, CHIP * np.nan, id="missing"),
        pytest.param(np.float32(X + 0.3 * Y)[:64], np.float32(X + 0.3 * Y)[3:67], id="a plane"),
        pytest.param(noisy(ROWS, 0), noisy(ROWS, 1), id="crop rows"),
        pytest.param(CHIP, SCENE[25:89], id="too far"),
        pytest.param(CHIP[:9, :9], CHIP[:9, :9], id="tiny"),
    ],
)
def test_what_cannot_be_matched_is_refused(reference, moving):
    with pytest.raises(ValueError, match=r"moving cannot be registered: (nothing|its pattern)"):
        gf.register(reference, moving, max_shift=8)


def test_a_shift_just_beyond_the_limit_is_named():
    with pytest.raises(ValueError, match=r"shifted by 2\.3 pixels, beyond a max_shift of 1"):
        gf.register(CHIP, SHIFTED_CHIP, max_shift=1)


def test_shapes_bands_masks_and_types():
    moving = np.ma.masked_array(np.uint16([0 * CHIP, 100 * SHIFTED_CHIP])[:, :50], False)
    moving[:, 20:24, 30:34] = np.ma.masked
    image = gf.register(CHIP, moving, band=1, dtype=np.uint16, **QUICK).image
    assert (image.shape, image.dtype) == ((2, 64, 72), np.uint16)
    is_missing = (Y >= 48) | (X < 1) | ((abs(Y - 19.5) < 2) & (abs(X - 32.5) < 2))
    assert_array_equal(image.mask, [is_missing[:64, :72]] * 2)
    assert np.abs(image[1] / 100 - CHIP).mean() < 0.5
    with pytest.raises(ValueError, match="out_nodata"):
        gf.register(CHIP, moving.data, band=1, dtype=np.uint16, **QUICK)


def test_booleans_are_not_averaged():
    image = gf.register(CHIP > 128, SHIFTED_CHIP > 128, **QUICK).image
    assert set(np.unique(image[np.isfinite(image)])) == {0, 1}


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"model": "rigid"}, ValueError, "model='rigid'"),
        ({"max_shift": 0}, ValueError, "max_shift=0"),
        ({"interpolation": "cubic"}, ValueError, "interpolation='cubic'"),
        ({"moving": np.array([CHIP] * 2), "band": 2}, ValueError, "moving has 2 bands"),
        ({"moving": CHIP[0]}, ValueError, r"moving has shape \(72,\)"),
        ({"moving": np.dstack([CHIP] * 3)}, ValueError, "its bands must come first"),
        ({"moving": CHIP + 0j}, TypeError, "must hold real numbers"),
    ],
)
def test_bad_arguments(keywords, error, message):
    with pytest.raises(error, match=message):
        gf.register(CHIP, **{"moving": CHIP} | keywords)


def on_a_map(pixels, step, first, **keywords):
    y, x = (start + step * np.arange(size) for start, size in zip(first, pixels.shape, strict=True))
    return xr.DataArray(pixels, {"y": -y, "x": x}, ("y", "x"), **keywords)


def test_data_arrays_are_placed_by_their_coordinates():
    reference = on_a_map(gf.gaussian(SCENE, 1)[::2, ::2], 20, (0, 0))
    moving = on_a_map(SCENE[30:, 40:], 10, (300 + 26, 400 - 8), attrs={"units": "K"}, name="heat")
    found = gf.register(
        reference, moving.expand_dims(band=["a"]).transpose("x", "y", "band"), **QUICK
    )
    assert_allclose(found.shift, (1.3, -0.4), atol=0.02)
    assert (found.image.dims, found.image.name) == (("x", "y", "band"), "heat")
    assert found.image.attrs == {"units": "K"}
    assert abs(found.image.sel(band="a") - reference).count() == 85 * 90
    assert abs(found.image.sel(band="a") - reference).median() < 1

    def within(system, image):
        return image.assign_coords(
            spatial_ref=((), 0, {"crs_wkt": rasterio.CRS.from_epsg(system).wkt})
        )

    with pytest.raises(ValueError, match="different coordinate systems"):
        gf.register(within(32632, reference), within(32633, moving))
    with pytest.raises(ValueError, match="does not overlap"):
        gf.register(reference, moving.assign_coords(x=moving.x + 1e4))
    with pytest.raises(ValueError, match="'x' of moving is not evenly spaced"):
        gf.register(reference, moving.assign_coords(x=moving.x**2))


@pytest.mark.slow
def test_on_a_gpu_only_tables_of_matches_come_to_the_host(cupy, monkeypatch):
    from gpufilt.backends.cuda.backend import CudaBackend

    shapes, download = [], CudaBackend.download
    monkeypatch.setattr(
        CudaBackend, "download", lambda self, it: shapes.append(it.shape) or download(self, it)
    )
    pair = np.float32([CHIP[:24, :32], SHIFTED_CHIP[:24, :32]])
    found = gf.register(*map(cupy.asarray, pair), model="shift", max_shift=2)
    assert max(map(np.prod, shapes)) == 12 * 13 < pair[0].size / 4
    expected = gf.register(*pair, model="shift", max_shift=2, backend="numpy")
    assert_allclose(found.image.get(), expected.image, atol=0.01)


# Real scenes. docs/registration.md has the figures, which `pytest -s` prints.

SCENES = {
    "everest": ("scenes/landsat7_everest_b4.tif", 1),
    "landsat 8": ("scenes/landsat8_b2_uint16.tif", 1),
    "collar": ("scenes/landsat7_rgb_collar.tif", 1),
    "forest": ("scenes/aerial_forest_rgb.tif", 1),
    "radar": ("scenes/sar_amplitude_gcps.tif", 1),
    "taizhou": ("scenes/taizhou_2000", 4),
}
RED_AND_INFRARED = {
    "rgbn": ("scenes/rgbn_4band.tif", 1, 4),
    "taizhou 2000": ("scenes/taizhou_2000", 3, 4),
    "taizhou 2003": ("scenes/taizhou_2003", 3, 4),
    "olinda": ("formats/landsat7_6band_deflate.tif", 3, 4),
}


def bands(data, name, *numbers):
    with rasterio.open(data / name) as dataset:
        y, x = np.maximum(np.subtract(dataset.shape, 400) // 2, 0)
        middle = dataset.read(numbers, masked=True)[:, y : y + 400, x : x + 400]
    return middle.astype(float).filled(np.nan)


def hold(label, error, limit):
    print(f"{label}: {error:.3f}")
    assert error < limit


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cloud", "sea", "slide", "gaps"])
@pytest.mark.parametrize(("seed", "name"), [*enumerate(SCENES)])
def test_a_spoilt_real_scene(data, kind, seed, name):
    (scene,) = bands(data, *SCENES[name])
    hold(kind, worst(*spoilt(scene, kind, random_motion(seed), seed)), 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the matches do not fix", "ignore:far from the matches")
@pytest.mark.parametrize(("seed", "name"), [*enumerate(RED_AND_INFRARED)])
def test_red_against_near_infrared(data, seed, name):
    red, infrared = bands(data, *RED_AND_INFRARED[name])
    hold("shifted", worst(red, displaced(infrared, random_motion(seed))), 0.5)
    aligned = displaced(infrared, STILL)
    hold("aligned", max(worst(red, aligned, model=model) for model in MODELS[2:]), 0.3)


@pytest.mark.slow
def test_two_real_dates_end_in_one_place_wherever_they_start(data):
    (before,), (after,) = (bands(data, f"scenes/taizhou_{year}", 4) for year in (2000, 2003))
    ends = [
        gf.register(before, displaced(after, motion), interpolation="linear").image[1:]
        for motion in (STILL, random_motion(0))
    ]
    hold("moved", np.nanmean(errors(ends[0])), 0.3)
    hold("apart", np.nanmax(errors(ends[1] - ends[0] + np.indices(before.shape))), 0.15)
