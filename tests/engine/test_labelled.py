"""A DataArray is filtered by what its dimensions, coordinates and attributes say."""

import numpy as np
import pytest
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from tests.support import rasters

CUBE = np.random.default_rng(0).random((12, 14, 3))
SMOOTH = ndimage.uniform_filter(CUBE, (3, 5, 1))


def row(values, dtype, **attrs):
    return xr.DataArray(np.array([values], dtype), dims=("y", "x"), attrs=attrs)


def scene(size=32):
    values = ndimage.gaussian_filter(np.random.default_rng(1).random((size, size)), 1)
    return xr.DataArray(values, {"y": -np.arange(size), "x": np.arange(size)}, ("y", "x"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("y", "x", "y_attrs", "x_attrs"),
    [
        ("lat", "lon", {}, {}),
        ("Latitude", "Longitude", {}, {}),
        ("j", "i", {"axis": "Y"}, {"axis": "X"}),
        ("rlat", "rlon", {"standard_name": "grid_latitude"}, {"standard_name": "grid_longitude"}),
        ("j", "i", {"units": "degrees_north"}, {"units": "degrees_east"}),
    ],
)
def test_the_marks_of_y_and_x(y, x, y_attrs, x_attrs):
    coordinates = {y: (y, np.arange(12), y_attrs), x: (x, np.arange(14), x_attrs)}
    image = xr.DataArray(CUBE, coordinates, (y, x, "band"))
    assert_allclose(gf.box(image, (3, 5)), SMOOTH)
    assert_allclose(gf.box(image.T, (3, 5)).T, SMOOTH)


def test_dimensions_that_rioxarray_was_told_last_through_calls():
    image = xr.DataArray(CUBE, dims=("row", "column", "band")).rio.set_spatial_dims("column", "row")
    assert_allclose(gf.box(gf.box(image, (3, 1)), (1, 5)), SMOOTH)


def test_axes_overrule_the_labels():
    image = xr.DataArray(CUBE, dims=("time", "y", "x"))
    for axes in ("time", "y"), (0, 1), ("time", 1):
        assert_allclose(gf.box(image, (3, 5), axes=axes), SMOOTH)
        assert_allclose(gf.Pipeline().then(gf.box, (3, 5))(image, axes=axes), SMOOTH)
    assert_allclose(gf.box(gf.box(image, 3, axes="time"), 5, axes="y"), SMOOTH)
    with pytest.raises(ValueError, match="axes names 'z', but image has the dimensions"):
        gf.box(image, 3, axes="z")
    with pytest.raises(TypeError, match="has names, which need an xarray image"):
        gf.box(CUBE, 3, axes=("y", "x"))


def test_time_and_bands_are_told_apart():
    values = np.random.default_rng(0).random((5, 2, 8, 9))
    cube = xr.DataArray(values, dims=("time", "band", "y", "x"))
    flow = gf.sequence_flow(cube, family="optimal3").confidence
    assert_allclose(flow[:, 1], gf.sequence_flow(values[:, 1], family="optimal3").confidence)
    pooled = gf.structure_tensor(cube.transpose("band", ...), 1, pool_bands=True)[0]
    assert pooled.dims == ("time", "y", "x")
    assert_allclose(pooled[3], gf.structure_tensor(values[3], 1, pool_bands=True)[0])


def test_a_template_that_was_cut_from_a_transposed_image():
    image = scene().T
    match = gf.match_template(image, image.isel(y=slice(4, 9), x=slice(10, 17)))
    assert match.isel(y=6, x=13) == pytest.approx(1)


def test_two_acquisitions_keep_their_own_times():
    stack = xr.concat([scene().roll(x=t) for t in range(3)], "time").assign_coords(time=[1, 2, 3])
    expected = gf.optical_flow(stack.values[:-1], stack.values[1:], max_shift=2).dx
    assert_array_equal(gf.optical_flow(stack[:-1], stack[1:], max_shift=2).dx, expected)


def test_functions_that_are_not_operators_go_by_labels():
    reference = scene(64)
    moving = reference.roll(y=2, x=-5)
    shift = gf.phase_correlate(reference.T, moving.sortby("y"))
    assert shift[:2] == pytest.approx((2, -5), abs=0.02)
    with pytest.raises(ValueError, match="differ in their coordinate 'x'"):
        gf.phase_correlate(reference, moving.assign_coords(x=moving.x + 0.5))

    t, y, x = np.indices((9, 24, 24))
    waves = np.sin(0.7 * (y + 0.25 * t)) + np.sin(0.8 * (x - 0.5 * t))
    frames = xr.DataArray(waves, dims=("time", "y", "x")).transpose("x", "time", "y")
    assert_allclose(gf.track(frames, [(12, 10)]).positions[-1], [(10, 14)], atol=0.01)

    plane = xr.DataArray(3.0 * y[0] + 4 * x[0], dims=("y", "x"), attrs={"units": "m"})
    basis = gf.steerable(plane.T, 1)
    assert basis.at(xr.zeros_like(plane))[9, 9] == pytest.approx(4)
    assert [it.units for it in basis.strongest()] == ["m", "radian"]
    assert gf.steerable(xr.Dataset({"z": plane.T}), 1).at(0).z[9, 9] == pytest.approx(4)


@pytest.mark.parametrize(
    ("flag", "attrs"),
    [
        (-5, {"valid_min": 0}),
        (900, {"valid_range": "0, 800"}),
        (7, {"_FillValue": np.nan, "missing_value": 7}),
        (7, {"nodata": 7}),
        (7, {"nodatavals": (7.0, 7.0)}),
        (-1, {"_Unsigned": "true", "valid_range": np.int16([0, -6])}),
    ],
)
def test_ways_to_declare_a_missing_pixel(backend, flag, attrs):
    image = row([100, flag, 100], np.int16, **attrs)
    assert_allclose(gf.box(image, 3), [[100, np.nan, 100]], rtol=1e-6)


def test_a_valid_range_on_a_gpu_and_in_chunks(cupy):
    image = row([100, 900, 7, 100], np.uint16, missing_value=[0, 7], valid_max=800)
    on_gpu = gf.median(image.copy(data=cupy.asarray(image.values)), 3)
    assert on_gpu.data.get().tolist() == [[100, 0, 0, 100]]
    assert gf.median(image.chunk(x=1), 3).values.tolist() == [[100, 0, 0, 100]]


def test_nodata_replaces_the_main_fill_value():
    image = row([1, 2, 3, 4], np.int16, _FillValue=1, missing_value=2)
    assert_array_equal(gf.box(image, 1, nodata=3), [[1, np.nan, np.nan, 4]])


def test_a_valid_range_counts_in_packed_values():
    attrs = {"scale_factor": 0.02, "valid_range": np.uint16([7500, 16000]), "_FillValue": 0}
    packed = row([7500, 16000, 16001, 7499, 0], np.uint16, **attrs)
    unpacked = xr.decode_cf(packed.to_dataset(name="lst")).lst
    assert_allclose(gf.box(unpacked, 1), [[150, 320, np.nan, np.nan, np.nan]])
    assert_array_equal(gf.box(packed, 1), [[7500, 16000, np.nan, np.nan, np.nan]])
    # Arithmetic loses the scale and may keep the range, which must not blank the image.
    celsius = (unpacked - 273).assign_attrs(valid_range=attrs["valid_range"])
    assert_array_equal(gf.box(celsius, 1), celsius)


def test_a_valid_range_in_physical_values():
    attrs = {"scale_factor": 0.01, "add_offset": 300.0, "valid_range": np.float32([0, 100])}
    unpacked = xr.decode_cf(row([-25000, 32000], np.int16, **attrs).to_dataset(name="it")).it
    assert_allclose(gf.box(unpacked, 1), [[50, np.nan]])


def test_a_mask_ignores_the_fill_value_of_the_image_that_it_came_from():
    clouds = row([False, False, True], bool, _FillValue=0, valid_range=[2, 9])
    grown = gf.maximum(clouds, 3, dtype=bool)
    assert (grown.values.tolist(), grown.attrs) == ([[False, True, True]], {})


def test_a_fill_value_of_nan_does_not_bar_integers():
    assert gf.box(row([1, 2], np.float32, _FillValue=np.nan), 1, dtype="u1").attrs == {}


def test_the_attributes_of_out_describe_what_it_holds():
    image = row([0, 10, 10, 90], np.uint8, _FillValue=0, scale_factor=2, units="m", valid_max=99)
    out = image.copy()
    gf.control_from_levels(image, 50, out=out)
    assert (out.values.tolist(), out.attrs) == ([[255, 0, 0, 1]], {"_FillValue": 255})
    gf.median(image.values, 1, nodata=0, out=out)
    assert out.values.tolist() == [[255, 10, 10, 90]]
    gf.median(image, 1, out=out, out_nodata=7)
    assert (out[0, 0], out.attrs) == (7, {"_FillValue": 7, "scale_factor": 2, "units": "m"})


def test_an_out_on_another_grid_is_refused():
    out = xr.zeros_like(scene()).assign_coords(x=np.arange(32) + 1)
    with pytest.raises(ValueError, match="out and the image differ in their coordinate 'x'"):
        gf.box(scene(), 3, out=out)
    assert not out.any()


def test_a_labelled_argument_for_a_file(tmp_path):
    flat = (scene() + 1).where(scene() < 0.55, -9).assign_attrs(_FillValue=-9)
    path = rasters.write(tmp_path / "a.tif", scene().values[None])
    written = rasters.read(rasters.filtered(path, gf.Pipeline().then(gf.flat_field, flat.T)))
    assert_allclose(written[0], gf.flat_field(scene().values, flat.where(flat > 0).values))


def test_a_list_of_labelled_bands():
    band = row([5, -9, 5], np.int16, _FillValue=-9)
    assert_allclose(gf.box([band, band.T], 3), [[[5, np.nan, 5]]] * 2, rtol=1e-6)


def test_a_dataset_from_a_file_and_into_another(tmp_path):
    values = np.moveaxis(CUBE, -1, 0)
    path = rasters.write(tmp_path / "a.tif", values)
    with rioxarray.open_rasterio(path, band_as_variable=True) as dataset:
        assert gf.box(dataset, (3, 5)).rio.crs == dataset.rio.crs
        out = xr.zeros_like(dataset)
        assert gf.stretch(dataset, out=out) is out
        assert_array_equal(out.band_2, gf.stretch(values[1]))
        assert "scale_factor" not in out.band_2.attrs
        with pytest.raises(ValueError, match="give axes by name"):
            gf.box(dataset, 3, axes=(0, 1))
    with pytest.raises(ValueError, match="no variable of the Dataset has the dimensions"):
        gf.box(xr.Dataset({"a": (("i", "j"), values[0])}), 3)
