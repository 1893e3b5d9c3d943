"""Files with unusual contents are filtered, and what describes their bands stays true."""

import numpy as np
import pytest
import rasterio
import rioxarray
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp
from scipy.io import netcdf_file

import gpufilt as gf
from tests.support.rasters import SMOOTH, failure, filtered, pixels, read, write, write_vrt

MEDIAN = gf.Pipeline().then(gf.median, 3)
GRADIENT = gf.Pipeline().then(gf.gradient)


def envi(folder, header, encoding="utf-8"):
    path = write(folder / "a.dat", pixels((3, 20, 30)), driver="ENVI")
    with path.with_suffix(".hdr").open("ab") as file:
        file.write(header.encode(encoding))
    path.with_name("a.dat.aux.xml").unlink(missing_ok=True)
    return path


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_text_in_a_header(tmp_path, encoding):
    header = "wavelength units = µm\nwavelength = {0.5, 0.6, 0.7}\nsite = Köln\n"
    with rasterio.open(filtered(envi(tmp_path, header, encoding))) as result:
        assert result.descriptions[0] == "Band 1 (0.5 µm)"
        assert result.tags(1)["wavelength_units"] == "µm"
        assert result.tags(ns="ENVI")["site"] == "Köln"


def test_latin_1_in_a_unit_a_tag_and_a_coordinate_system(tmp_path):
    wkt = rasterio.CRS.from_proj4("+proj=tmerc +lon_0=7.7 +ellps=bessel").wkt
    path = write(tmp_path / "a.tif", crs=wkt.replace("unknown", "Gau@", 1))
    with rasterio.open(path, "r+") as dataset:
        dataset.units = ("@m", "K")
        dataset.update_tags(TIFFTAG_ARTIST="Wei@")
    content = path.read_bytes().replace(b"Gau@", b"Gau\xdf").replace(b"Wei@", b"Wei\xdf")
    path.write_bytes(content.replace(b">@m<", b">\xb5m<"))
    with rasterio.open(filtered(path)) as result:
        assert (result.units, result.tags()["TIFFTAG_ARTIST"]) == (("µm", "K"), "Weiß")
        assert result.crs.wkt.startswith('PROJCS["Gauß"')


@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_one_bit(tmp_path, photometric):
    image = (pixels((1, 60, 70)) > pixels().mean()).astype(np.uint8)
    path = write(tmp_path / "a.tif", image, nbits=1, photometric=photometric)
    with rasterio.open(filtered(path)) as result:
        assert_allclose(result.read(), SMOOTH(image), atol=1e-6)
        assert result.colorinterp == (ColorInterp.gray,)
    cleaned = filtered(path, MEDIAN, tmp_path / "cleaned.tif")
    with rasterio.open(path) as source, rasterio.open(cleaned) as result:
        assert source.colormap(1).items() <= result.colormap(1).items()


def test_one_bit_with_colours_of_its_own_has_a_palette(tmp_path):
    path = write(tmp_path / "a.tif", np.eye(9, dtype="u1")[None], nbits=1, photometric="palette")
    with rasterio.open(path, "r+") as dataset:
        dataset.write_colormap(1, {0: (0, 0, 255), 1: (0, 255, 0)})
    assert "palette" in failure(path)


@pytest.mark.parametrize("pipeline", [SMOOTH, MEDIAN])
def test_a_palette_flag_without_a_table(tmp_path, pipeline):
    write(tmp_path / "a.tif")
    path = write_vrt(tmp_path / "a.vrt", "a.tif", band_head="<ColorInterp>Palette</ColorInterp>")
    with rasterio.open(filtered(path, pipeline)) as result:
        assert_allclose(result.read(), pipeline(pixels()[:1]), rtol=1e-6)
        assert result.colorinterp == (ColorInterp.gray,)


@pytest.mark.parametrize("dtype", [None, "same"])
def test_half_floats(tmp_path, dtype):
    image = pixels(dtype=np.float32) / 4
    image[:, :9] = -1024
    path = write(tmp_path / "a.tif", image, nbits=16, nodata=-1024)
    result = read(filtered(path, dtype=dtype), masked=True)
    assert result.dtype == np.float32
    assert_allclose(result.filled(np.nan), SMOOTH(image, nodata=-1024), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NodataShadowWarning")
@pytest.mark.parametrize(
    ("stored", "levels", "dtype", "expected"),
    [
        ({"dtype": "i2"}, [0, 16000, 32767], "same", [0, 16000, 32767]),
        ({"dtype": "i2"}, [0, 16000, 32767], "u1", [0, 125, 255]),
        ({"dtype": "u1"}, [0, 51, 255], "i2", [0, 6554, 32767]),
        ({"dtype": "u1"}, [0, 51, 255], "u2", [0, 13107, 65535]),
        ({"dtype": "u2"}, [0, 257, 65535], "i4", [0, 1, 255]),
        ({"dtype": "u2", "nbits": 12}, [0, 819, 4095], "same", [0, 13107, 65535]),
        ({"dtype": "f4"}, [0, 0.5, 1], "same", [0, 0.5, 1]),
    ],
    ids=str,
)
def test_alpha_keeps_its_opacity(tmp_path, stored, levels, dtype, expected):
    options = dict(stored)
    image = np.array([[[9, 9, 9]], [levels]], options.pop("dtype"))
    path = write(tmp_path / "a.tif", image, alpha="YES", **options)
    assert read(filtered(path, dtype=dtype))[1, 0].tolist() == expected


def test_the_lists_of_an_envi_header_follow_the_bands(tmp_path):
    path = envi(tmp_path, "wavelength = {0.5, 0.6, 0.7}\nbbl = {1, 0, 1}\ndefault bands = {3}\n")
    with rasterio.open(filtered(path, bands=[3, 2])) as result:
        tags = result.tags(ns="ENVI")
        assert (tags["wavelength"], tags["bbl"]) == ("{0.7,0.6}", "{1,0}")
        assert "default_bands" not in tags
        named = {key: value for key, value in result.tags().items() if key.startswith("Band_")}
        assert named == {"Band_1": "Band 3 (0.7)", "Band_2": "Band 2 (0.6)"}
    with rasterio.open(filtered(path, GRADIENT, tmp_path / "gradient.tif")) as result:
        assert not {"wavelength", "bbl", "band_names"} & result.tags(ns="ENVI").keys()
        assert "map_info" in result.tags(ns="ENVI")


def test_the_names_that_xarray_wrote_follow_the_bands(tmp_path):
    with rasterio.open(path := write(tmp_path / "a.tif", pixels((3, 9, 9))), "r+") as dataset:
        dataset.update_tags(long_name=str(("red", "green, dark", "blue")))
    with rasterio.open(filtered(path, bands=[2])) as result:
        assert result.tags()["long_name"] == str(("green, dark",))


def cube(path, **lengths):
    with netcdf_file(path, "w") as file:
        for name, length in (lengths | {"y": 9, "x": 9}).items():
            file.createDimension(name, length)
            file.createVariable(name, "f8", (name,))[:] = 10 * np.arange(length)
        file.createVariable("sst", "f4", (*lengths, "y", "x"))[:] = 1
    return path


@pytest.mark.parametrize("bands", [None, [4, 2], [3]], ids=str)
def test_a_time_axis_follows_the_bands(tmp_path, bands):
    output = filtered(cube(tmp_path / "a.nc", time=5), bands=bands)
    with rioxarray.open_rasterio(output) as result:
        assert_array_equal(result["time"], 10 * (np.array(bands or range(1, 6)) - 1))


@pytest.mark.parametrize(
    ("lengths", "pipeline", "bands"),
    [({"time": 5}, GRADIENT, None), ({"time": 2, "depth": 3}, SMOOTH, [1, 5])],
)
def test_axes_that_the_bands_no_longer_form_are_dropped(tmp_path, lengths, pipeline, bands):
    output = filtered(cube(tmp_path / "a.nc", **lengths), pipeline, bands=bands)
    with rioxarray.open_rasterio(output) as result:
        assert result.dims == ("band", "y", "x")
