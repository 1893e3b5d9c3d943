"""Each block of a source is decoded once, and what that takes is known beforehand."""

import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from rasterio.env import get_gdal_config

from gpufilt.io import gdal, jpeg2000
from gpufilt.io.reader import Raster
from tests.support.rasters import convert, pixels, write, write_vrt


def write_jpeg_2000(path, image, tile, **options):
    layout = {"blockxsize": tile, "blockysize": tile, "quality": 100, "reversible": True}
    return convert(write(path.with_suffix(".tif"), image), path, "JP2OpenJPEG", **layout, **options)


def bytes_read():
    return int(Path("/proc/thread-self/io").read_text().split()[1])


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        ({"blockysize": 3}, (128, 768)),
        ({"tiled": True, "blockxsize": 512, "blockysize": 256}, (256, 512)),
        ({"tiled": True, "blockxsize": 16, "blockysize": 16}, (128, 128)),
    ],
)
def test_a_vrt_is_read_in_the_blocks_of_its_sources(tmp_path, layout, expected):
    write(tmp_path / "a.tif", pixels((1, 600, 700)), **layout)
    inner = write_vrt(tmp_path / "inner.vrt", "a.tif", shape=(600, 700))
    for path in (inner, write_vrt(tmp_path / "outer.vrt", inner, shape=(600, 700))):
        with closing(Raster(str(path))) as raster:
            assert raster.block_shape == expected


@pytest.mark.skipif(sys.platform != "linux", reason="it counts the bytes that a thread reads")
def test_the_bands_of_a_tile_are_decoded_together_however_small_the_cache(tmp_path):
    image = pixels((3, 512, 512))
    path = write_jpeg_2000(tmp_path / "a.jp2", image, 512)
    with gdal.configured(cache_bytes=200_000), closing(Raster(str(path))) as raster:
        before = bytes_read()
        assert_array_equal(raster.read(slice(0, 512), slice(0, 512)), image)
        assert bytes_read() - before < 1.5 * path.stat().st_size
        assert get_gdal_config("GDAL_CACHEMAX") == 200_000


@pytest.mark.parametrize("suffix", [".jp2", ".j2k"])
@pytest.mark.parametrize(("tile", "expected"), [(1024, False), (1100, True), (2048, True)])
def test_a_single_tile_is_told_from_many(tmp_path, suffix, tile, expected):
    path = write_jpeg_2000(tmp_path / f"a{suffix}", np.ones((1, 40, 1100), np.uint8), tile)
    assert jpeg2000.is_one_tile(str(path)) == expected
    path.write_bytes(path.read_bytes()[:30])
    assert not jpeg2000.is_one_tile(str(path))


def test_each_decoder_of_a_single_tile_holds_the_whole_file(tmp_path):
    path = write_jpeg_2000(tmp_path / "a.jp2", np.ones((1, 40, 1100), np.uint8), 1100)
    with path.open("ab") as file:
        file.truncate(50 << 20)
    with gdal.configured(), closing(Raster(str(path))) as raster:
        assert raster.sources.decoding.buffer_bytes > 50 << 20
