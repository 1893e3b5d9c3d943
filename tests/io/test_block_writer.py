"""A file whose blocks gpufilt encodes is the one that GDAL would have made."""

import threading
import time

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_array_equal
from rasterio.control import GroundControlPoint

from gpufilt.io.tiff import codecs, directories, writers
from gpufilt.io.tiff.block_writer import BlockWriter
from tests.support.rasters import SMOOTH, failure, filtered, pixels, read, write
from tests.support.tiffs import COPY, assert_alike, both_ways, gaps, images_of

SHAPE = (3, 70, 90)
SMALL_BLOCKS = {"BLOCKXSIZE": 32, "BLOCKYSIZE": 48}
TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16"]


def gappy(dtype, shape=SHAPE, nodata=0):
    image = pixels(shape) // 2 + 1
    image = image + 1j * image[:, ::-1] if np.dtype(dtype).kind == "c" else image
    return np.where(gaps(shape[1:]), nodata, image).astype(dtype)


@pytest.mark.parametrize("interleave", ["PIXEL", "BAND"])
@pytest.mark.parametrize("dtype", TYPES)
def test_every_type(tmp_path, dtype, interleave):
    path = write(tmp_path / "a.tif", image := gappy(dtype), nodata=0)
    options = SMALL_BLOCKS | {"INTERLEAVE": interleave}
    ours, theirs = both_ways(path, dtype="same", creation_options=options)
    assert_alike(ours, theirs)
    assert_array_equal(read(ours), image)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"COMPRESS": "NONE"},
        {"COMPRESS": "zstd"},
        {"COMPRESS": "ZSTD", "ZSTD_LEVEL": 1, "PREDICTOR": 1},
        {"PREDICTOR": 2},
        {"BIGTIFF": "YES", "BLOCKXSIZE": 16, "BLOCKYSIZE": 16},
        {"COMPRESS": "NONE", "BLOCKXSIZE": 16, "BLOCKYSIZE": 16},
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", ["f4", "u2"], ids=["NaN", "mask"])
def test_the_options_that_are_served(tmp_path, options, dtype):
    path = write(tmp_path / "a.tif", gappy("f4", nodata=np.nan))
    ours, theirs = both_ways(path, SMOOTH, dtype=dtype, creation_options=options)
    assert_alike(ours, theirs)
    masks = images_of(ours)[1:]
    assert_array_equal(masks, [~gaps(SHAPE[1:])] * (dtype == "u2"))


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"ZLEVEL": 2}, {}),
        ({"COMPRESS": "LZW"}, {}),
        ({"TILED": "NO"}, {}),
        ({"NBITS": 12}, {}),
        ({}, {"GDAL_TIFF_ENDIANNESS": "INVERTED"}),
    ],
    ids=str,
)
def test_the_others_are_left_to_gdal(tmp_path, monkeypatch, options, settings):
    monkeypatch.setattr(writers, "BlockWriter", None)
    path = write(tmp_path / "a.tif")
    with rasterio.Env(**settings):
        assert_array_equal(
            read(filtered(path, COPY, dtype="same", creation_options=options)), pixels()
        )


def test_the_level_of_zstd_is_obeyed(tmp_path):
    path = write(tmp_path / "a.tif", pixels((1, 256, 256)))

    def size(level):
        options = {"COMPRESS": "ZSTD", "ZSTD_LEVEL": level}
        return filtered(path, dtype="same", creation_options=options, force=True).stat().st_size

    assert size(15) < 0.97 * size(1)


POINTS = [GroundControlPoint(n % 2, n, n, -n) for n in range(5)]
PLACES = {
    "a system that needs a sidecar": {"crs": "+proj=eqearth +lon_0=10"},
    "a vertical system": {"crs": "EPSG:32632+5773"},
    "gcps": {"gcps": POINTS, "transform": None},
    "nowhere": {"crs": None, "transform": None},
}


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize("place", PLACES)
def test_metadata(tmp_path, place, cog):
    path = write(tmp_path / "a.tif", gappy("i2"), nodata=0, **PLACES[place])
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(TIFFTAG_IMAGEDESCRIPTION="Zürich", key="value")
        dataset.update_tags(2, ns="OWN", wavelength="560")
        dataset.descriptions, dataset.units, dataset.scales = "abc", "mmm", [1, 2, 3]
    assert_alike(*both_ways(path, dtype="same", cog=cog))


@pytest.mark.parametrize("compress", ["DEFLATE", "ZSTD"])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_blocks_without_data_are_encoded_once(tmp_path, monkeypatch, compress, dtype):
    library = codecs.isal_zlib if compress == "DEFLATE" else codecs.zstandard
    calls, original = [], library.compress
    monkeypatch.setattr(library, "compress", lambda *a, **k: calls.append(1) or original(*a, **k))
    image = np.full((1, 200, 200), -9999, np.int16)
    image[0, 5:20, 5:20] = 7
    path, options = write(tmp_path / "a.tif", image, nodata=-9999), {"COMPRESS": compress}
    output = filtered(path, dtype=dtype, creation_options=SMALL_BLOCKS | options, jobs=1)
    assert len(calls) == 2
    with tifffile.TiffFile(output) as file:  # each has bytes of its own, so GDAL can update it
        assert len(set(file.pages[0].dataoffsets)) == 5 * 7
    assert_array_equal(read(output, masked=True).mask, image == -9999)


def test_rows_that_are_alike_are_told_from_those_that_nearly_are(tmp_path):
    image = np.zeros((1, 48, 128), np.uint8)
    image[:, :, 40:70] = np.arange(30)
    image[0, 20, 100] = 1
    output = filtered(write(tmp_path / "a.tif", image), COPY, creation_options=SMALL_BLOCKS)
    assert_array_equal(read(output), image)


@pytest.mark.parametrize("cog", [False, True])
def test_workers_write_and_the_bytes_do_not_depend_on_their_timing(tmp_path, monkeypatch, cog):
    path = write(tmp_path / "a.tif", pixels((1, 301, 300)))
    options = {"BLOCKSIZE": 128} if cog else SMALL_BLOCKS
    keywords = {"cog": cog, "creation_options": options, "tile": 64, "force": True}
    in_order = filtered(path, jobs=1, **keywords).read_bytes()
    turns, threads, original = [], set(), BlockWriter.write

    def write_late(writer, blocks, turn):
        time.sleep(0.05 * (turn in (0, 5)))
        turns.extend([turn] * (turn is not None))
        threads.add(threading.current_thread().name.rpartition("_")[0])
        original(writer, blocks, turn)

    monkeypatch.setattr(BlockWriter, "write", write_late)
    assert filtered(path, jobs=4, **keywords).read_bytes() == in_order
    assert turns != sorted(turns)
    assert threads == {"gpufilt-filter"}


@pytest.mark.parametrize("cog", [False, True])
def test_a_block_that_was_never_written_fails_the_scene(tmp_path, monkeypatch, cog):
    original = BlockWriter.write
    monkeypatch.setattr(BlockWriter, "write", lambda it, some, turn: original(it, some[1:], turn))
    assert "did not reach the disk" in failure(write(tmp_path / "a.tif"), cog=cog)


@pytest.mark.parametrize("cog", [False, True])
def test_a_file_that_outgrows_a_classic_tiff(tmp_path, monkeypatch, cog):
    path = write(tmp_path / "a.tif")
    size = filtered(path, output=tmp_path / "b.tif", cog=cog).stat().st_size
    monkeypatch.setattr(directories.Directory, "max_offset", lambda _: size - 1)
    assert "give --co BIGTIFF=YES" in failure(path, cog=cog)


def test_options_that_do_not_suit_the_type_are_refused_by_gdal(tmp_path):
    path = write(tmp_path / "a.tif")
    error = failure(path, dtype="same", creation_options={"PREDICTOR": 3})
    assert error.startswith("cannot write the result: result.tif: PREDICTOR=3")


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize("codec", ["JPEG", "WEBP"])
def test_a_codec_for_photographs_takes_only_bytes(tmp_path, codec, cog):
    path = write(tmp_path / "a.tif", np.full(SHAPE, 99, np.uint8))
    keywords = {"cog": cog, "creation_options": {"COMPRESS": codec}}
    assert f"COMPRESS={codec} cannot hold float32; give --dtype uint8" in failure(path, **keywords)
    assert abs(read(filtered(path, dtype="same", **keywords)).mean() - 99) < 2


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize("compress", ["DEFLATE", "LZW"])
def test_the_mask_is_internal_whatever_gdal_is_set_to(tmp_path, compress, cog):
    path = write(tmp_path / "a.tif", gappy("f4", nodata=np.nan))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="NO"):
        output = filtered(path, dtype="u2", cog=cog, creation_options={"COMPRESS": compress})
    assert_array_equal(images_of(output)[1], ~gaps(SHAPE[1:]))


@pytest.mark.parametrize("compress", ["DEFLATE", "NONE"])
def test_gdal_updates_one_of_several_blocks_that_were_alike(tmp_path, compress):
    path = write(tmp_path / "a.tif", image := np.zeros(SHAPE, np.uint16), nodata=0)
    options = SMALL_BLOCKS | {"COMPRESS": compress}
    output = filtered(path, COPY, dtype="same", creation_options=options)
    image[:, :48, 32:64] = 7
    with rasterio.open(output, "r+") as dataset:
        dataset.write(image[:, :48, 32:64], window=((0, 48), (32, 64)))
        dataset.update_tags(LONG="x" * 5000)
        dataset.build_overviews([2])
    assert_array_equal(read(output), image)
    assert_array_equal(images_of(output)[1], image[:, ::2, ::2].transpose(1, 2, 0))
