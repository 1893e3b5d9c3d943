"""A read that failed never becomes pixels, and a file that is whole is never refused."""

import gzip
import logging
import os
import struct
import subprocess
import sys
import tarfile
import zipfile
from contextlib import closing

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose
from scipy.io import netcdf_file

from gpufilt.io.reader import Raster
from tests.support.rasters import SMOOTH, convert, failure, filtered, pixels, read, write, write_vrt

SHAPE = (200, 60)  # GDAL reads a raw file that is so narrow in another way
IMAGE = np.random.default_rng(0).integers(10, 200, (1, *SHAPE), np.uint8)
LOSSLESS_TILES = {"quality": 100, "reversible": True, "blockxsize": 32, "blockysize": 32}


def cut(path, lost=None):
    size = path.stat().st_size
    os.truncate(path, size - (lost or size * 2 // 5))


@pytest.fixture
def plain(tmp_path):
    return write(tmp_path / "plain.tif", IMAGE)


@pytest.mark.parametrize(
    ("name", "data", "driver", "options", "lost"),
    [
        ("a.jp2", "a.jp2", "JP2OpenJPEG", LOSSLESS_TILES, 900),
        ("a.bil", "a.bil", "EHdr", {}, 1),
        ("a.dat", "a.dat", "ENVI", {}, 1),
        ("a.ers", "a", "ERS", {}, 1),
        ("a.nc", "a.nc", "netCDF", {}, 4),
        ("a.nc", "a.nc", "netCDF", {"format": "NC2"}, 4),
        ("a.nc", "a.nc", "netCDF", {"format": "NC4"}, 4),
        ("a.pix", "a.pix", "PCIDSK", {}, None),
        ("a.pix", "a.pix", "PCIDSK", {"interleaving": "TILED"}, 30_000),
        ("a.pix", "a.001", "PCIDSK", {"interleaving": "FILE"}, 1),
        ("a.img", "a.ige", "HFA", {"use_spill": True}, 1),
        ("a.mpr", "a.mp#", "ILWIS", {}, 1),
        ("a.gpkg", "a.gpkg", "GPKG", {}, 40),
    ],
    ids=str,
)
def test_a_format_that_gdal_pads(plain, tmp_path, name, data, driver, options, lost):
    path = convert(plain, tmp_path / name, driver, **options)
    whole = read(filtered(path, output=tmp_path / "whole.tif"))
    assert_allclose(whole[:1], SMOOTH(IMAGE), rtol=1e-6)
    cut(tmp_path / data, lost)
    assert failure(path)


def test_pcraster(tmp_path):
    image = IMAGE.astype(np.float32)
    path = convert(write(tmp_path / "a.tif", image), tmp_path / "a.map", "PCRaster")
    assert_allclose(read(filtered(path, output=tmp_path / "whole.tif")), SMOOTH(image), rtol=1e-6)
    cut(path, 1)
    assert "cut short" in failure(path)


def test_an_imagine_file_whose_last_block_is_at_its_end(plain, tmp_path):
    path = convert(plain, tmp_path / "a.img", "HFA", compressed=False)
    content = path.read_bytes()
    start = content.index(IMAGE[0, 0].tobytes())
    block = content[start : start + 64 * 64]
    entries = (struct.pack("<II", offset, len(block)) for offset in (start, len(content)))
    path.write_bytes(content.replace(*entries) + block)
    assert_allclose(read(filtered(path, output=tmp_path / "whole.tif")), SMOOTH(IMAGE), rtol=1e-6)
    cut(path, 999)
    assert "cut short" in failure(path)


def test_pcidsk_with_room_for_overviews_is_whole(tmp_path):
    path = convert(write(tmp_path / "a.tif", pixels((1, 300, 400))), tmp_path / "a.pix", "PCIDSK")
    with rasterio.open(path, "r+") as dataset:
        dataset.build_overviews([2])
    assert_allclose(read(filtered(path)), SMOOTH(pixels((1, 300, 400))), rtol=1e-6)


@pytest.mark.parametrize("variables", [["a"], ["a", "b"]])
def test_netcdf_records(tmp_path, variables):
    image = pixels((3, 5, 7), np.int16)  # a record of one variable is no multiple of 4 bytes
    with netcdf_file(path := tmp_path / "a.nc", "w") as file:
        for name, length in (("time", None), ("y", 5), ("x", 7)):
            file.createDimension(name, length)
        for name in variables:
            file.createVariable(name, "i2", ("time", "y", "x"))[:] = image
    name = f'NETCDF:"{path}":{variables[-1]}'
    assert_allclose(read(filtered(name, output=tmp_path / "whole.tif")), SMOOTH(read(name)), 1e-6)
    cut(path, 3)
    assert "cut short" in failure(name, output=tmp_path / "result.tif")


@pytest.mark.parametrize("threads", [None, "ALL_CPUS"])
@pytest.mark.parametrize(
    ("name", "driver", "options"),
    [("a.jp2", "JP2OpenJPEG", LOSSLESS_TILES), ("a.dat", "ENVI", {}), ("a.nc", "netCDF", {})],
)
def test_a_source_behind_two_vrts(plain, tmp_path, name, driver, options, threads):
    path = convert(plain, tmp_path / name, driver, **options)
    write_vrt(tmp_path / "inner.vrt", name, shape=SHAPE)
    outer = write_vrt(tmp_path / "outer.vrt", "inner.vrt", shape=SHAPE)
    with rasterio.Env(**{"GDAL_NUM_THREADS": threads} if threads else {}):
        filtered(outer, output=tmp_path / "whole.tif")
        cut(path, 900)
        assert failure(outer)
        path.unlink()
        assert name in failure(outer)


def test_a_source_of_a_band_that_is_not_read_may_be_cut_short(plain, tmp_path):
    cut(convert(plain, tmp_path / "a.dat", "ENVI"))
    path = write_vrt(tmp_path / "a.vrt", "a.dat", "plain.tif", shape=SHAPE)
    assert "a.dat: it is cut short" in failure(path)
    assert_allclose(read(filtered(path, bands=[2])), SMOOTH(IMAGE), rtol=1e-6)


def test_a_tile_outside_the_part_of_a_mosaic_that_is_read_may_be_absent(plain, tmp_path):
    size = 'yOff="0" xSize="60" ySize="200"'
    tiles = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>'
        f'<SrcRect xOff="0" {size}/><DstRect xOff="{left}" {size}/></SimpleSource>'
        for name, left in (("plain.tif", 0), ("absent.tif", 60))
    )
    (mosaic := tmp_path / "mosaic.vrt").write_text(
        '<VRTDataset rasterXSize="120" rasterYSize="200">'
        f'<VRTRasterBand band="1">{tiles}</VRTRasterBand></VRTDataset>'
    )
    output = tmp_path / "result.tif"
    assert "absent.tif" in failure(f"vrt://{mosaic}?srcwin=0,0,61,200", output=output)
    filtered(f"vrt://{mosaic}?srcwin=0,0,60,200", output=output)
    assert_allclose(read(output), SMOOTH(IMAGE), rtol=1e-6)


def test_a_vrt_that_is_its_own_source(tmp_path):
    assert failure(write_vrt(tmp_path / "a.vrt", "a.vrt"))


@pytest.mark.slow
def test_vrts_that_refer_to_each_other_do_not_hang_a_batch(tmp_path):
    """GDAL complains of them while it holds a lock, which other threads need to close a file."""
    for number in range(12):
        write(tmp_path / f"{number}.tif")
        write_vrt(tmp_path / f"{number}a.vrt", f"{number}b.vrt")
        write_vrt(tmp_path / f"{number}b.vrt", f"{number}a.vrt")
    program = "import gpufilt as gf; gf.process('*', 'out/', gf.Pipeline().then(gf.median, 3))"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, timeout=300)
    assert len(list((tmp_path / "out").iterdir())) == 12


def test_a_raw_band_of_a_vrt(tmp_path):
    (data := tmp_path / "a.raw").write_bytes(bytes(10) + IMAGE.astype("<u2").tobytes())
    (path := tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="60" rasterYSize="200">'
        '<VRTRasterBand dataType="UInt16" band="1" subClass="VRTRawRasterBand">'
        '<SourceFilename relativeToVRT="1">a.raw</SourceFilename><ImageOffset>10</ImageOffset>'
        "<ByteOrder>LSB</ByteOrder></VRTRasterBand></VRTDataset>"
    )
    assert_allclose(read(filtered(path, output=tmp_path / "whole.tif")), SMOOTH(IMAGE), rtol=1e-6)
    cut(data, 1)
    assert "needs 24,010 bytes, and it has 24,009" in failure(path)


def test_members_of_archives(plain, tmp_path):
    data, output = convert(plain, tmp_path / "a.dat", "ENVI"), tmp_path / "result.tif"
    with tarfile.open(tar := tmp_path / "a.tar", "w") as archive:
        archive.add(tmp_path / "a.hdr", "a.hdr"), archive.add(data, "a.dat")
    filtered(f"/vsitar/{tar}/a.dat", output=tmp_path / "whole.tif")
    (short := tmp_path / "short.tar").write_bytes(tar.read_bytes()[:12_000])
    assert failure(f"/vsitar/{short}/a.dat", output=output)
    cut(data)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "a.hdr", "a.hdr"), archive.write(data, "a.dat")
    assert "cut short" in failure(f"/vsizip/{tmp_path}/a.zip/a.dat", output=output)


def test_compressed_envi(plain, tmp_path):
    for name in ("a", "b"):
        path = convert(plain, tmp_path / f"{name}.dat", "ENVI")
        path.write_bytes(gzip.compress(path.read_bytes()))
        with path.with_suffix(".hdr").open("a") as header:
            header.write("file compression = 1\n")
    whole = filtered(tmp_path / "a.dat", output=tmp_path / "whole.tif")
    assert_allclose(read(whole), SMOOTH(IMAGE), rtol=1e-6)
    cut(path)
    assert "cut short" in failure(path)


@pytest.mark.parametrize("is_internal", [True, False])
def test_a_mask_that_is_cut_off(plain, tmp_path, is_internal):
    size = plain.stat().st_size
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=is_internal), rasterio.open(plain, "r+") as dataset:
        dataset.write_mask(IMAGE[0] > 50)
    os.truncate(*(plain, size + 9) if is_internal else (f"{plain}.msk", 9))
    assert failure(plain)


def test_a_nodata_tag_that_is_cut_off_even_if_rasterio_is_silenced(tmp_path):
    with rasterio.open(path := write(tmp_path / "a.tif", crs=None, transform=None), "r+") as it:
        it.nodata = 12345  # the directory moves to the end of the file
    cut(path, 3)
    logging.disable()
    try:
        assert "cut short or damaged" in failure(path)
    finally:
        logging.disable(logging.NOTSET)


def test_a_sentinel_2_product_without_the_file_of_a_band(plain, tmp_path):
    (images := tmp_path / "GRANULE" / "G" / "IMG_DATA").mkdir(parents=True)
    for band in ("B02", "B04", "B08"):
        tall_tiles = LOSSLESS_TILES | {"blockxsize": 64, "blockysize": 192}
        convert(plain, images / f"T_{band}.jp2", "JP2OpenJPEG", **tall_tiles)
    files = (f"<IMAGE_FILE>GRANULE/G/IMG_DATA/T_B0{band}</IMAGE_FILE>" for band in (2, 3, 4, 8))
    (tmp_path / "MTD_MSIL1C.xml").write_text(
        '<n1:Level-1C_User_Product xmlns:n1="User_Product_Level-1C.xsd"><n1:General_Info>'
        "<Product_Info><Query_Options><PRODUCT_FORMAT>SAFE_COMPACT</PRODUCT_FORMAT></Query_Options>"
        f'<Product_Organisation><Granule_List><Granule granuleIdentifier="G">{"".join(files)}'
        "</Granule></Granule_List></Product_Organisation></Product_Info></n1:General_Info>"
        "</n1:Level-1C_User_Product>"
    )
    (images.parent / "MTD_TL.xml").write_text(
        "<Level-1C_Tile_ID><Geometric_Info><Tile_Geocoding>"
        "<HORIZONTAL_CS_CODE>EPSG:32632</HORIZONTAL_CS_CODE>"
        '<Size resolution="10"><NROWS>200</NROWS><NCOLS>60</NCOLS></Size>'
        '<Geoposition resolution="10"><ULX>0</ULX><ULY>0</ULY></Geoposition>'
        "</Tile_Geocoding></Geometric_Info></Level-1C_Tile_ID>"
    )
    name, output = f"SENTINEL2_L1C:{tmp_path}/MTD_MSIL1C.xml:10m:EPSG_32632", tmp_path / "out.tif"
    assert failure(name, output=output).endswith("T_B03.jp2")
    red = filtered(name, output=tmp_path / "red.tif", bands=[1])
    assert_allclose(read(red), SMOOTH(IMAGE), rtol=1e-6)
    with closing(Raster(name, [1])) as raster:
        assert raster.block_shape[0] >= 192
    cut(images / "T_B04.jp2", 900)
    assert failure(name, output=output, bands=[1])
