"""A result comes in the same kind of container as its image."""

import array_api_strict
import dask
import dask.array as da
import numpy as np
import pytest
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from tests.support import rasters
from tests.support.cases import SHAPE, gappy_image, valid_image

MISSING = np.isnan(gappy_image())


def test_a_masked_array_keeps_its_mask_even_in_integers(backend):
    image = np.ma.array(valid_image(dtype=np.uint8), mask=MISSING)
    result = gf.box(image, 3, dtype=np.uint8)
    assert_array_equal(result.mask, MISSING)
    assert not np.shares_memory(result.mask, image.mask)
    assert_allclose(
        result[~MISSING], gf.box(np.where(MISSING, np.nan, image.data), 3)[~MISSING], atol=0.501
    )


def test_missing_pixels_that_the_result_cannot_mark_are_an_error(backend):
    with pytest.raises(ValueError, match="uint8 has no NaN; give out_nodata"):
        gf.box(gappy_image(), 3, dtype=np.uint8)
    assert gf.box(valid_image(), 3, dtype=np.uint8).dtype == np.uint8


def test_lists_and_booleans():
    assert_allclose(gf.box([[0, 3, 0]], 3), [[1, 1, 1]])
    assert_allclose(gf.box(np.array([[False, True, False]]), 3), [[1 / 3] * 3], rtol=1e-6)


def test_a_dlpack_array_on_the_host():
    result = gf.box(array_api_strict.asarray(valid_image()), 3)
    assert type(result) is type(array_api_strict.zeros(1))
    assert_array_equal(np.from_dlpack(result), gf.box(valid_image(), 3))


def test_a_host_image_with_an_argument_on_a_gpu(cupy):
    with pytest.raises(ValueError, match="dy is on GPU 0, but the image is not"):
        gf.warp(valid_image(), cupy.asarray(valid_image()), 0, backend="cuda")


@pytest.mark.parametrize(
    ("out", "message"),
    [
        (np.empty((3, 3), np.float32), "out has shape"),
        (np.broadcast_to(np.float32(0), SHAPE), "out is read-only"),
        ([1], "out is a list"),
        (np.empty(SHAPE, bool), "dtype=bool is not allowed"),
    ],
)
def test_a_wrong_out(out, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.box(valid_image(), 3, out=out)


def test_a_picture_with_the_default_axes_draws_a_warning():
    picture = np.zeros((8, 8, 3), np.uint8)
    with pytest.warns(UserWarning, match=r"axes=\(0, 1\)"):
        gf.box(picture, 3)


def test_dask_is_lazy_and_takes_chunks_smaller_than_the_halo():
    def refuse(*_, **__):
        raise AssertionError("it was computed")

    pipeline = gf.Pipeline().then(gf.gaussian, 3, mode="wrap").then(gf.stretch)
    with dask.config.set(scheduler=refuse):
        result = pipeline(chunked := da.from_array(gappy_image()[0, :20, :30], chunks=(5, 10)))
    assert (result.chunks, result.dtype) == (chunked.chunks, np.float32)
    assert_allclose(result.compute(), pipeline(gappy_image()[0, :20, :30]), atol=1e-2)


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"chunks": 25}])
def test_rioxarray_from_a_file_to_a_file(tmp_path, options):
    image = np.where(MISSING, 0, valid_image(dtype=np.uint16))
    with rioxarray.open_rasterio(
        rasters.write(tmp_path / "a.tif", image, nodata=0), **options
    ) as it:
        result = gf.gaussian(it, 2)
        assert isinstance(result, xr.DataArray)
        assert (result.chunks is None) == ("chunks" not in options)
        assert (result.rio.crs, result.rio.transform()) == (it.rio.crs, it.rio.transform())
        result.rio.to_raster(tmp_path / "b.tif")
    written = rasters.read(tmp_path / "b.tif", masked=True)
    assert_array_equal(written.mask, MISSING)
    assert_allclose(written.filled(np.nan), gf.gaussian(image, 2, nodata=0), rtol=1e-6)


def test_a_masked_weight_is_left_out():
    weights = np.ma.masked_equal([[1.0, -9999, 2]], -9999)
    image = np.array([[1.0, 10, 100]])
    assert gf.correlate(image, weights)[0, 1] == 201
    assert gf.correlate(image, list(weights))[0, 1] == 201
    assert gf.correlate_separable(image, [None, weights[0]])[0, 1] == 201
    assert gf.median(image, footprint=weights)[0, 1] == 100


@pytest.mark.parametrize("operator", [gf.fft_filter, gf.affine_warp])
def test_masked_numbers_that_cannot_be_left_out_are_refused(operator):
    with pytest.raises(ValueError, match="masked"):
        operator(np.ones((2, 3)), np.ma.masked_equal([[1.0, 0, 9], [0, 1, 0]], 9))


def test_a_fill_value_is_kept_only_where_it_can_serve():
    image = np.ma.masked_equal([[0, 10, 90]], 0)
    assert gf.box(image, 1).filled().tolist() == [[0, 10, 90]]
    assert gf.control_from_levels(image, 50).filled()[0, 0] not in (0, 1)
    image.fill_value = -9999
    assert gf.box(image, 1, dtype=np.uint8).fill_value == np.ma.empty(0, np.uint8).fill_value


def test_a_plain_out_beside_a_masked_one_must_mark_its_missing_pixels():
    outs = np.ma.zeros(SHAPE, np.int16), np.zeros(SHAPE, np.int16)
    with pytest.raises(ValueError, match="int16 has no NaN"):
        gf.gradient(gappy_image(), out=outs)


def test_lists_of_masked_images_in_functions_that_are_not_operators():
    scene = np.random.default_rng(0).random((32, 32))
    spoilt = np.ma.masked_greater(np.where(scene > 0.9, 1e6, np.roll(scene, 3, 1)), 1)
    assert gf.phase_correlate(scene, list(spoilt))[:2] == pytest.approx((0, 3), abs=0.05)
    assert abs(gf.steerable(list(spoilt), 1).at(0)).max() < 2


def test_bands_of_different_shapes_are_refused():
    with pytest.raises(ValueError, match="must all have one shape"):
        gf.gaussian([np.ones((4, 4)), np.ones((4, 5))], 1)
