"""What GDAL masks is missing, and nothing else is."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from scipy import ndimage

import gpufilt as gf
from tests.support.rasters import convert, filtered, read, write, write_vrt

COPY = gf.Pipeline().then(gf.box, 1)


def masks(path):
    with rasterio.open(path) as dataset:
        return dataset.read_masks() == 0


@pytest.mark.parametrize(
    ("dtype", "nodata"),
    [
        *((dtype, value) for dtype in ("f4", "f8") for value in (-9999.9, 1e20, -3.402823e38, 1)),
        ("f8", -1.797693134862315e308),
    ],
)
@pytest.mark.parametrize("backend_name", ["cpu", "numpy"])
def test_floats_near_nodata(tmp_path, dtype, nodata, backend_name):
    ratios = np.concatenate([1 + np.linspace(-1e-6, 1e-6, 81), [1e-3, 1e-9, 1e-20, 0, -1]])
    largest = np.finfo(dtype).max
    with np.errstate(over="ignore"):
        image = np.clip(nodata * ratios, -largest, largest).astype(dtype)[None, None]
    path = write(tmp_path / "a.tif", image, nodata=nodata)
    assert 5 < masks(path).sum() < image.size
    assert_array_equal(np.isnan(read(filtered(path, COPY, backend=backend_name))), masks(path))
    same = filtered(path, COPY, tmp_path / "same.tif", dtype="same", backend=backend_name)
    assert_array_equal(masks(same), masks(path))


@pytest.mark.parametrize(
    ("kind", "nodata"),
    [("Int64", -(2**63)), ("Int64", 2**63 - 1), ("Int64", 2**53 + 1), ("UInt64", 2**64 - 1)],
)
@pytest.mark.parametrize("cog", [False, True])
def test_64_bit_integers_exactly(tmp_path, kind, nodata, cog):
    neighbour = nodata - 1 if nodata > 0 else nodata + 1
    write(tmp_path / "values.tif", np.array([[[nodata, neighbour, 7]]], kind.lower()))
    tag = f"<NoDataValue>{nodata}</NoDataValue>"
    vrt = write_vrt(tmp_path / "a.vrt", "values.tif", shape=(1, 3), kind=kind, band_head=tag)
    path = convert(vrt, tmp_path / "a.tif", "GTiff")
    assert np.isnan(read(filtered(path, COPY))).tolist() == [[[True, False, False]]]
    same = filtered(path, COPY, tmp_path / "same.tif", dtype="same", cog=cog)
    assert masks(same).tolist() == [[[True, False, False]]]
    assert read(same)[0, 0, ::2].tolist() == [nodata, 7]


def test_a_fraction_in_the_nodata_of_integers(tmp_path):
    write(tmp_path / "a.tif", np.array([[[-10, -9, -8]]], np.int16))
    tag = "<NoDataValue>-9.7</NoDataValue>"
    path = write_vrt(tmp_path / "a.vrt", "a.tif", shape=(1, 3), kind="Int16", band_head=tag)
    assert masks(path).sum() == 1
    assert_array_equal(np.isnan(read(filtered(path, COPY))), masks(path))


def overview(path):
    with rasterio.open(path, overview_level=0) as dataset:
        return dataset.read()


CLASSES = np.random.default_rng(0).choice(np.array([10, 40, 80], np.uint8), (1, 40, 40))
SMALL_TILES = {"cog": True, "creation_options": {"OVERVIEW_COUNT": 1}}


@pytest.mark.parametrize(
    "pipeline",
    [
        gf.Pipeline().then("median", 3),
        gf.Pipeline().then("orientation", rho=1).then("select", "angle").then("median", 3),
    ],
    ids=["classes", "angles"],
)
def test_overviews_invent_no_values(tmp_path, pipeline):
    output = filtered(write(tmp_path / "a.tif", CLASSES), pipeline, **SMALL_TILES)
    assert np.isin(overview(output), read(output)).all()


def test_overviews_of_measurements_are_means(tmp_path):
    output = filtered(write(tmp_path / "a.tif", CLASSES), COPY, **SMALL_TILES)
    assert_array_equal(overview(output)[0], CLASSES.reshape(20, 2, 20, 2).mean(axis=(1, 3)))


THRESHOLD = gf.Pipeline().then("local_threshold", 5)
COLLAR = np.add.outer(np.arange(40), np.arange(40))[None] < 20


@pytest.fixture
def collared(tmp_path):
    return write(tmp_path / "a.tif", np.where(COLLAR, 0, CLASSES), nodata=0)


@pytest.mark.parametrize("dtype", [None, "same", bool, "uint16"])
def test_a_mask_keeps_its_zeros_beside_a_nodata_of_0(collared, dtype):
    output = filtered(collared, THRESHOLD, dtype=dtype, **SMALL_TILES)
    expected = THRESHOLD(np.where(COLLAR, np.nan, CLASSES), dtype="f4")
    assert_array_equal(masks(output), COLLAR)
    assert_array_equal(read(output)[~COLLAR], expected[~COLLAR])
    assert np.unique(expected[~COLLAR]).tolist() == [0, 1]
    assert np.unique(overview(output)[:, 10:]).tolist() == [0, 1]


@pytest.mark.parametrize("dtype", [bool, "uint8"])
def test_a_mask_in_one_bit_gets_an_internal_mask(collared, dtype):
    output = filtered(collared, THRESHOLD, dtype=dtype, creation_options={"NBITS": 1})
    assert_array_equal(masks(output), COLLAR)
    assert_array_equal(read(output)[~COLLAR], THRESHOLD(read(collared), nodata=0)[~COLLAR])


def test_a_rank_filter_as_booleans(tmp_path):
    image = np.where(COLLAR, 0, CLASSES * np.uint16(256))
    output = filtered(write(tmp_path / "a.tif", image), gf.Pipeline().then("median", 3), dtype=bool)
    with rasterio.open(output) as result:
        assert (result.dtypes, result.nodata) == (("uint8",), None)
        assert_array_equal(result.read(1), ndimage.median_filter(image[0], 3) != 0)
