"""A result's metadata describes its bands, their meaning and its missing pixels correctly."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp, MaskFlags

import gpufilt as gf
from tests.support.rasters import SMOOTH, failure, filtered, pixels, read, write

RED, GREEN, BLUE, ALPHA = ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.alpha
MISSING = np.add.outer(np.arange(60), np.arange(70)) < 25


@pytest.fixture
def scaled(tmp_path):
    path = write(tmp_path / "scaled.tif")
    with rasterio.open(path, "r+") as dataset:
        dataset.scales, dataset.offsets, dataset.units = (0.5, 2), (10, -3), ("K", "m")
        dataset.descriptions = ("heat", None)
    return path


@pytest.mark.parametrize(
    ("step", "scales", "offsets", "units"),
    [
        (("gaussian", {"sigma": 1}), (0.5, 2), (10, -3), ("K", "m")),
        (("correlate", {"mask": [[1, 2]]}), (0.5, 2), (30, -9), ("K", "m")),
        (("gaussian", {"sigma": 1, "order": (0, 1)}), (0.5, 2), (0, 0), ("K", "m")),
        (("stretch", {}), (1, 1), (0, 0), (None, None)),
    ],
)
def test_scale_and_offset_follow_the_meaning(scaled, step, scales, offsets, units):
    with rasterio.open(filtered(scaled, gf.Pipeline().then(step[0], **step[1]))) as result:
        assert (result.scales, result.offsets, result.units) == (scales, offsets, units)
        assert result.descriptions == ("heat", None)


def test_several_results_become_named_bands(scaled):
    with rasterio.open(filtered(scaled, gf.Pipeline().then("gradient"))) as result:
        assert result.descriptions == ("y_heat", "y_2", "x_heat", "x_2")
        assert result.scales == (0.5, 2, 0.5, 2)
        assert_allclose(result.read(), np.concatenate(gf.gradient(pixels())), atol=1e-4)


def test_pooled_bands_give_one_band_a_result_and_an_angle_has_no_scale(scaled):
    pipeline = gf.Pipeline().then("orientation", rho=1, pool_bands=True)
    with rasterio.open(filtered(scaled, pipeline, tile=32)) as result:
        assert result.descriptions == ("angle", "coherence", "energy")
        assert (result.scales[0], result.offsets[0], result.units[0]) == (1, 0, "radian")
        assert_allclose(result.read(2), pipeline(pixels()).coherence, atol=1e-4)


def test_chosen_bands_take_their_metadata_along(scaled):
    with rasterio.open(filtered(scaled, bands=[2, 1])) as result:
        assert (result.descriptions, result.units) == ((None, "heat"), ("m", "K"))
        assert_allclose(result.read(), SMOOTH(pixels()[::-1]), rtol=1e-6)
    assert "it has no band 3, only 2" in failure(scaled, bands=[3])


def test_tags_of_every_domain_are_kept(tmp_path):
    path, document = write(tmp_path / "a.tif"), '<?xpacket begin="" id="x"?><a b="c"/>'
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(SENSOR="Ünï = 1", NS="kept")
        dataset.update_tags(2, ns="IMAGERY", CENTRAL_WAVELENGTH_UM="0.8")
        dataset.update_tags(ns="xml:XMP", **dict([document.split("=", 1)]))
    with rasterio.open(filtered(path)) as result:
        assert {"SENSOR": "Ünï = 1", "NS": "kept"}.items() <= result.tags().items()
        assert result.tags(2, ns="IMAGERY") == {"CENTRAL_WAVELENGTH_UM": "0.8"}
        assert result.tags(ns="xml:XMP") == {"xml:XMP": document}


def test_a_coordinate_system_that_geotiff_cannot_hold_is_kept_beside_it(tmp_path):
    crs = rasterio.CRS.from_proj4("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229")
    path = write(tmp_path / "a.tif", crs=crs)
    with rasterio.open(path) as source, rasterio.open(filtered(path)) as result:
        assert result.crs == source.crs
        assert "ob_tran" in result.crs.to_wkt()
    assert not list(tmp_path.glob(".*"))


def with_alpha(path, bands, dtype=np.uint8):
    image = pixels((bands + 1, 60, 70), dtype)
    image[-1] = np.where(MISSING, 0, np.iinfo(dtype).max)
    image[-1, 40:] //= 2
    write(path, image, photometric="minisblack")
    with rasterio.open(path, "r+") as dataset:
        dataset.colorinterp = [RED, GREEN, BLUE, *[ColorInterp.undefined] * (bands - 3), ALPHA]
    return image


@pytest.mark.filterwarnings("ignore::rasterio.errors.NodataShadowWarning")
@pytest.mark.parametrize("bands", [3, 5])
@pytest.mark.parametrize("dtype", ["same", None])
def test_alpha_is_a_mask_and_is_not_filtered(tmp_path, bands, dtype):
    image = with_alpha(tmp_path / "a.tif", bands)
    with rasterio.open(filtered(tmp_path / "a.tif", dtype=dtype, tile=32)) as result:
        assert result.colorinterp[-1] == ALPHA
        assert_array_equal(result.read(bands + 1), image[-1])
        assert_array_equal(result.read_masks(1) == 0, MISSING)
        expected = SMOOTH(np.where(MISSING, np.nan, image[:-1]))
        assert_allclose(result.read()[:-1, ~MISSING], expected[:, ~MISSING], atol=0.501)


def test_alpha_is_as_opaque_in_another_type(tmp_path):
    with_alpha(tmp_path / "a.tif", 3, np.uint16)
    alpha = read(filtered(tmp_path / "a.tif", dtype=np.uint8))[-1]
    assert np.unique(alpha).tolist() == [0, 128, 255]


def test_alpha_masks_bands_that_are_chosen_without_it(tmp_path):
    with_alpha(tmp_path / "a.tif", 3)
    with rasterio.open(filtered(tmp_path / "a.tif", bands=[2], dtype="same")) as result:
        assert (result.count, result.mask_flag_enums) == (1, ([MaskFlags.per_dataset],))
        assert_array_equal(result.read_masks(1) == 0, MISSING)


@pytest.mark.parametrize("cog", [False, True])
def test_a_fourth_band_does_not_become_alpha(tmp_path, cog):
    path = write(tmp_path / "a.tif", pixels((4, 60, 70), np.uint8), photometric="rgb")
    with rasterio.open(filtered(path, dtype="same", cog=cog)) as result:
        assert result.colorinterp == (RED, GREEN, BLUE, ColorInterp.undefined)


@pytest.mark.parametrize("declared", [None, -9999, np.nan])
def test_nan_is_missing_whatever_is_declared(tmp_path, declared):
    path = write(tmp_path / "a.tif", np.where(MISSING, np.nan, pixels(dtype="f4")), nodata=declared)
    assert_array_equal(read(filtered(path, dtype="same"), masked=True).mask[0], MISSING)


def test_nodata_can_be_given_and_changed(tmp_path):
    path = write(tmp_path / "a.tif", np.where(MISSING, 7, pixels()), nodata=100)
    with rasterio.open(filtered(path, nodata=7, out_nodata=-1)) as result:
        assert result.nodata == -1
        assert_array_equal(result.read(1) == -1, MISSING)


def test_a_result_next_to_nodata_is_still_valid_to_gdal(tmp_path):
    path = write(tmp_path / "a.tif", np.full((1, 8, 8), 100.00001, np.float32))
    assert not read(filtered(path, out_nodata=100), masked=True).mask.any()


def test_nodata_that_the_type_cannot_hold_asks_for_another(tmp_path):
    path = write(tmp_path / "a.tif", np.where(MISSING, -9999, pixels(dtype="i2")), nodata=-9999)
    assert "give out_nodata" in failure(path, dtype=np.uint8)


def test_integers_without_nodata_get_a_mask_if_the_bands_agree(tmp_path):
    image = np.where(MISSING, np.nan, pixels(dtype="f4"))
    output = filtered(write(tmp_path / "a.tif", image), dtype=np.uint8, cog=True)
    assert_array_equal(read(output, masked=True).mask[1], MISSING)
    image[0, 50, 50] = np.nan
    assert "give out_nodata" in failure(
        write(tmp_path / "b.tif", image), output=tmp_path / "c.tif", dtype=np.uint8
    )


def test_bands_with_their_own_types_and_nodata(tmp_path):
    first = np.where(MISSING, 1, pixels((1, 60, 70), np.uint8))
    second = np.where(MISSING[::-1], -2, pixels((1, 60, 70), np.int16))
    write(tmp_path / "Byte.tif", first), write(tmp_path / "Int16.tif", second)
    bands = "".join(
        f'<VRTRasterBand dataType="{kind}" band="{band}"><NoDataValue>{nodata}</NoDataValue>'
        f'<SimpleSource><SourceFilename relativeToVRT="1">{kind}.tif</SourceFilename>'
        "</SimpleSource></VRTRasterBand>"
        for band, kind, nodata in ((1, "Byte", 1), (2, "Int16", -2))
    )
    (path := tmp_path / "both.vrt").write_text(
        f'<VRTDataset rasterXSize="70" rasterYSize="60">{bands}</VRTDataset>'
    )
    expected = np.concatenate([SMOOTH(first, nodata=1), SMOOTH(second, nodata=-2)])
    assert_allclose(read(filtered(path)), expected, rtol=1e-6)


def test_a_cog_has_overviews_and_all_the_metadata(tmp_path):
    path = write(tmp_path / "a.tif", pixels((1, 600, 700)), nodata=0)
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(ns="OWN", key="value")
    with rasterio.open(filtered(path, cog=True, creation_options={"compress": "zstd"})) as result:
        assert result.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (result.overviews(1), result.compression.name) == ([2], "zstd")
        assert result.tags(ns="OWN") == {"key": "value"}
        assert_allclose(result.read(), SMOOTH(read(path)), rtol=1e-6)
    assert gf.process(
        path, result.name, SMOOTH, cog=True, creation_options={"COMPRESS": "zstd"}
    ).skipped


@pytest.mark.parametrize(
    "options", [{"TILED": False}, {"BLOCKXSIZE": 32, "BLOCKYSIZE": 16}, {"COMPRESS": "NONE"}]
)
def test_creation_options(tmp_path, options):
    path = write(tmp_path / "a.tif", pixels((2, 70, 5000)))
    with rasterio.open(filtered(path, creation_options=options)) as result:
        assert_allclose(result.read(), SMOOTH(read(path)), rtol=1e-6)
        assert (result.block_shapes[0] == (256, 256)) == (result.compression is None)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"COMPRES": "LZW"}, "COMPRES"), ({"COMPRESS": "ZIPPY"}, "ZIPPY"), ({"TFW": "YES"}, "TFW")],
)
def test_wrong_creation_options_are_refused_before_any_work(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        gf.process(write(tmp_path / "a.tif"), tmp_path / "out", SMOOTH, creation_options=options)
    assert not (tmp_path / "out").exists()
