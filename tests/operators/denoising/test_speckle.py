"""Lee's filter against its definition, on physical values however they are stored."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from tests.support import rasters
from tests.support.cases import cuda_is_slow

DESPECKLE = gf.Pipeline().then(gf.despeckle, 4)
# The scale, the offset and the unit of three bands.
PACKINGS = [(1e-4, 1, "m2/m2"), (-0.002, -10, "dB"), (1e-4, 0, None)]


def coast(shape=(24, 40)):
    """Four-look intensities of a dark sea beside land, with a ship."""
    image = np.where(np.arange(shape[-1]) < 20, 0.01, 0.2) * np.random.default_rng(0).gamma(
        4, 1 / 4, shape
    )
    image[..., 12, 8] = 3
    return image


def lee(image, noise=1 / 4, **border):
    mean, square = (ndimage.uniform_filter(image**n, 7, axes=(-2, -1), **border) for n in (1, 2))
    return mean + np.maximum(0, 1 - noise * mean**2 / (square - mean**2)) * (image - mean)


def pack(intensity, scale, offset, unit):
    return ((10 * np.log10(intensity) if unit == "dB" else intensity) - offset) / scale


def unpack(stored, scale, offset, unit):
    value = np.asarray(stored, np.float64) * scale + offset
    return 10 ** (value / 10) if unit == "dB" else value


def packed_file(path):
    stored = np.rint([pack(coast(), *packing) for packing in PACKINGS]).astype(np.int16)
    with rasterio.open(rasters.write(path, stored), "r+") as file:
        file.scales, file.offsets, file.units = zip(*PACKINGS, strict=True)
    return path, stored


def assert_despeckled(results, stored, packings):
    for result, band, packing in zip(results, stored, packings, strict=True):
        assert_allclose(unpack(result, *packing), lee(unpack(band, *packing)), rtol=2e-4)


@pytest.mark.parametrize(("amplitude", "deviation"), [(False, 1), (True, 0.52272)])
def test_despeckle_equals_its_definition_with_missing_pixels(backend, amplitude, deviation):
    """Single-look speckle is exponential in intensity, and Rayleigh in amplitude."""
    image = np.random.default_rng(0).exponential(100, (12, 15))
    image[np.random.default_rng(1).random(image.shape) < 0.2] = np.nan
    mean, variance = (ndimage.generic_filter(image, f, 5) for f in (np.nanmean, np.nanvar))
    kept = np.maximum(0, 1 - (deviation * mean) ** 2 / variance)
    result = gf.despeckle(image.astype(np.float32), 1, size=5, amplitude=amplitude)
    assert_allclose(result, mean + kept * (image - mean), rtol=1e-4)


@cuda_is_slow
@pytest.mark.parametrize("size", [12, (5, 71)])
@pytest.mark.parametrize("border", [{}, {"mode": "constant", "cval": 0.5}])
def test_a_wide_window_is_precise_on_dark_water_beside_a_ship(backend, size, border):
    image = coast((24, 130)).astype(np.float32)
    image[12, 8], image[3:6, 100:] = 1e5, np.nan
    image[:, 60:] *= 1e-3
    exact = image.astype(float)
    valid, window = ~np.isnan(image), np.ones(np.broadcast_to(size, 2))
    count, total, squares = (
        ndimage.correlate(
            np.where(valid, exact**n, 0), window, mode=border.get("mode", "reflect"), cval=0.5**n
        )
        for n in range(3)
    )
    mean, variance = total / count, squares / count - (total / count) ** 2
    expected = mean + np.maximum(0, 1 - mean**2 / (4 * variance)) * (exact - mean)
    assert_allclose(gf.despeckle(image, 4, size=size, **border), expected, rtol=2e-5)


def test_despeckle_keeps_the_mean_and_a_bright_target():
    image = np.random.default_rng(0).gamma(4, 100 / 4, (200, 200))
    image[-1, -1] = 1e4
    result = gf.despeckle(image, 4)
    even = result[:190, :190]
    assert even.mean() == pytest.approx(image[:190, :190].mean(), rel=0.005)
    assert even.mean() ** 2 / even.var() > 80
    assert result[-1, -1] > 0.95e4


def test_despeckle_on_a_sentinel_1_scene(data):
    with rasterio.open(data / "scenes" / "sar_amplitude_gcps.tif") as file:
        scene = file.read(1)
    result = gf.despeckle(scene, 50, amplitude=True, nodata=0)
    assert_array_equal(np.isnan(result), scene == 0)
    assert np.nanmean(result) == pytest.approx(scene[scene > 0].mean(), rel=0.005)


@pytest.mark.parametrize("bands", [[1, 2, 3], [2, 1]])
def test_each_band_of_a_file_is_filtered_in_its_physical_values(tmp_path, backend, bands):
    path, stored = packed_file(tmp_path / "packed.tif")
    output = rasters.filtered(path, DESPECKLE, bands=bands, tile=16, backend=backend)
    with rasterio.open(output) as file:
        packings = list(zip(file.scales, file.offsets, file.units, strict=True))
        assert packings == [PACKINGS[band - 1] for band in bands]
        assert_despeckled(file.read(), stored[np.subtract(bands, 1)], packings)


@pytest.mark.parametrize("packing", PACKINGS[:2])
def test_a_data_array_is_filtered_in_its_physical_values(packing):
    attrs = dict(zip(("scale_factor", "add_offset", "units"), packing, strict=True))
    image = xr.DataArray(pack(coast(), *packing), dims=("y", "x"), attrs=attrs)
    assert_despeckled([DESPECKLE(image), DESPECKLE(image.chunk(16))], [image] * 2, [packing] * 2)


@pytest.mark.parametrize("packing", PACKINGS[:2])
def test_a_wide_window_takes_physical_values_too(packing):
    attrs = dict(zip(("scale_factor", "add_offset", "units"), packing, strict=True))
    image = xr.DataArray(pack(coast(), *packing), dims=("y", "x"), attrs=attrs)
    keywords = {"size": 11, "mode": "constant", "cval": pack(0.1, *packing)}
    by_boxes, by_cells = (gf.despeckle(image, 4, **keywords, backend=it) for it in ("cpu", "numpy"))
    assert_allclose(by_boxes, by_cells)


def test_the_lists_of_rioxarray_are_looked_up_by_band():
    stored = np.array([pack(coast(), *packing) for packing in PACKINGS])
    attrs = dict(zip(("scales", "offsets", "units"), zip(*PACKINGS, strict=True), strict=True))
    image = xr.DataArray(stored, {"band": [1, 2, 3]}, ("band", "y", "x"), attrs=attrs)
    assert_despeckled(DESPECKLE(image.chunk(band=2, x=16)), stored, PACKINGS)
    assert_despeckled([DESPECKLE(image.sel(band=2))], stored[1:2], PACKINGS[1:2])
    with pytest.raises(ValueError, match="no coordinate 'band'"):
        DESPECKLE(image.drop_vars("band"))
    with pytest.raises(ValueError, match="the bands differ in scale, offset or unit"):
        gf.despeckle(image, 4, axes=(0, 1, 2))


def test_earlier_steps_change_what_the_values_mean():
    attrs = {"scale_factor": 1e-4, "add_offset": 1}
    image = xr.DataArray(pack(coast(), 1e-4, 1, None), dims=("y", "x"), attrs=attrs)
    doubled = gf.Pipeline().then(gf.correlate, [[2.0]]).then(gf.despeckle, 4)(image)
    assert_allclose(unpack(doubled, 1e-4, doubled.add_offset, None), lee(2 * coast()))
    stretched = gf.Pipeline().then(gf.stretch).then(gf.despeckle, 4)(image.assign_attrs(units="dB"))
    assert_allclose(stretched, DESPECKLE(gf.stretch(image.values)))


@pytest.mark.parametrize(
    ("unit", "decibels", "is_converted"),
    [
        *((unit, None, True) for unit in ("dB", "DB", "sigma0 [dB]", "intensity_db", "decibels")),
        *((unit, None, False) for unit in ("", "dbar", "amplitude")),
        ("", True, True),
        ("dB", False, False),
    ],
)
def test_the_unit_or_the_argument_says_that_values_are_decibels(unit, decibels, is_converted):
    levels = 10 * np.log10(coast())
    image = xr.DataArray(levels, dims=("y", "x"), attrs={"units": unit})
    expected = 10 * np.log10(lee(coast())) if is_converted else lee(levels)
    assert_allclose(gf.despeckle(image, 4, decibels=decibels), expected)


def test_decibels_of_amplitudes(backend):
    levels = (10 * np.log10(coast())).astype(np.float32)
    result = gf.despeckle(levels, 1, amplitude=True, decibels=True)
    assert_allclose(result, 20 * np.log10(lee(np.sqrt(coast()), 4 / np.pi - 1)), atol=1e-4)


def test_a_constant_border_is_in_decibels_too():
    result = gf.despeckle(10 * np.log10(coast()), 4, decibels=True, mode="constant", cval=0)
    assert_allclose(result, 10 * np.log10(lee(coast(), mode="constant", cval=1)))


@pytest.mark.parametrize("fill", [-9999, -3.4e38, 65535])
def test_an_undeclared_fill_among_decibels_stays_and_spoils_nothing(backend, fill):
    levels = (10 * np.log10(coast())).astype(np.float32)
    levels[:5] = fill
    result = gf.despeckle(levels, 4, decibels=True)
    assert_array_equal(result[:5], levels[:5])
    assert_array_equal(result[5:], gf.despeckle(levels, 4, decibels=True, nodata=fill)[5:])


def test_bad_arguments():
    with pytest.raises(ValueError, match="looks=0 is out of range"):
        gf.despeckle(coast(), 0)
    with pytest.raises(TypeError, match="decibels='yes' is not True or False"):
        gf.despeckle(coast(), 4, decibels="yes")
    with pytest.raises(ValueError, match="a scale of 0"):
        DESPECKLE(xr.DataArray(coast(), attrs={"scale_factor": 0}))
