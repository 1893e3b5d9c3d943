"""Cloud-optimised GeoTIFFs, whose overviews are built from the windows as they pass."""

import tracemalloc
from collections import Counter

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp

import gpufilt as gf
from gpufilt.io.tiff import writers
from gpufilt.io.tiff.block_writer import BlockWriter
from gpufilt.streaming import encoding
from tests.support.rasters import SMOOTH, filtered, pixels, read, write
from tests.support.tiffs import (
    COPY,
    assert_alike,
    assert_cloud_optimised,
    assert_same_images,
    both_ways,
    gaps,
    images_of,
    write_with_gaps,
)

SMALL_BLOCKS = {"cog": True, "creation_options": {"BLOCKSIZE": 128}}
EVEN, ODD = (136, 264), (257, 299)  # the first stays even, and 257 ends in a block of one row
MEDIAN = gf.Pipeline().then(gf.median, 3)


def assert_overviews_alike(ours, theirs, atol):
    assert_alike(ours, theirs)
    assert_cloud_optimised(ours)
    assert len(images_of(ours)) > 1
    assert_same_images(ours, theirs, atol)


@pytest.mark.parametrize("size", [EVEN, ODD], ids=["even", "odd"])
@pytest.mark.parametrize("kind", ["nan", "nodata", "mask", "alpha"])
def test_means_are_those_of_gdal(tmp_path, kind, size):
    """Along an odd side the weights are fractions, and a tie may be rounded either way."""
    keywords = write_with_gaps(path := tmp_path / "a.tif", kind, size)
    files = both_ways(path, tile=128, **keywords, **SMALL_BLOCKS)
    assert_overviews_alike(*files, atol=size == ODD and kind != "nan")


@pytest.mark.parametrize("size", [EVEN, ODD], ids=["even", "odd"])
@pytest.mark.parametrize("kind", ["nodata", "alpha"])
def test_classes_are_picked_as_gdal_picks_them(tmp_path, kind, size):
    keywords = write_with_gaps(path := tmp_path / "a.tif", kind, size)
    assert_overviews_alike(*both_ways(path, MEDIAN, tile=128, **keywords, **SMALL_BLOCKS), atol=0)


@pytest.mark.parametrize("size", [(1, 300), (301, 1), (3, 259), (129, 128)])
@pytest.mark.parametrize("pipeline", [COPY, MEDIAN], ids=["means", "picks"])
def test_thin_scenes(tmp_path, size, pipeline):
    path = write(tmp_path / "a.tif", pixels((1, *size), np.float32))
    ours, theirs = both_ways(path, pipeline, **SMALL_BLOCKS)
    assert_alike(ours, theirs)
    assert_same_images(ours, theirs)


def test_a_tilted_plane_stays_where_it_is_in_every_overview(tmp_path):
    """Means of 2 x 2 pixels would drift along an odd side, by half a pixel at each level."""

    def plane(height, width):
        y, x = np.ogrid[:height, :width]
        return (y + 0.5) / height * 511 + (x + 0.5) / width * 255

    path = write(tmp_path / "a.tif", plane(511, 255)[None])
    images = images_of(filtered(path, COPY, **SMALL_BLOCKS))
    assert [image.shape for image in images] == [(511, 255), (255, 127), (127, 63)]
    for level, image in enumerate(images):
        assert_allclose(image, plane(*image.shape), atol=0.15 * (2**level - 1))


@pytest.mark.parametrize(
    "options",
    [{}, {"COMPRESS": "NONE"}, {"COMPRESS": "ZSTD", "LEVEL": 1}, {"BIGTIFF": "YES"}],
    ids=str,
)
def test_the_options_that_are_served(tmp_path, options):
    keywords = write_with_gaps(path := tmp_path / "a.tif", "mask", (80, 1040))
    assert_overviews_alike(*both_ways(path, cog=True, creation_options=options, **keywords), atol=0)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u4", "i8", "u8", "f8"])
def test_other_types_at_their_limits(tmp_path, dtype):
    largest = np.iinfo(dtype).max if dtype != "f8" else np.finfo(dtype).max / 2
    path = write(tmp_path / "a.tif", np.full((1, 10, 130), largest, dtype))
    output = filtered(path, COPY, dtype="same", **SMALL_BLOCKS)
    assert_cloud_optimised(output)
    assert_array_equal(images_of(output)[1], np.full((5, 65), largest, dtype))


def test_many_bands_with_a_mask(tmp_path):
    image = np.where(gaps((20, 260)), np.nan, pixels((6, 20, 260))).astype(np.float32)
    files = both_ways(write(tmp_path / "a.tif", image), dtype=np.uint8, **SMALL_BLOCKS)
    assert_overviews_alike(*files, atol=0)


def test_a_mean_never_becomes_nodata(tmp_path):
    image = np.where(np.arange(256) % 2, 1, -1).astype(np.int16) * np.ones((1, 8, 1), np.int16)
    path = write(tmp_path / "a.tif", image, nodata=0)
    assert (abs(images_of(filtered(path, COPY, dtype="same", **SMALL_BLOCKS))[1]) == 1).all()


def test_alpha_beside_floats_stays_a_number(tmp_path):
    write_with_gaps(path := tmp_path / "a.tif", "alpha", EVEN)
    with rasterio.open(filtered(path, **SMALL_BLOCKS), overview_level=0) as overview:
        assert overview.colorinterp[-1] == ColorInterp.alpha
        assert_array_equal(overview.read(4) == 0, np.isnan(overview.read(1)))


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
@pytest.mark.parametrize(
    "cut", [{"tile": 100}, {"tile": 256, "jobs": 3}, {"memory": "1MiB"}], ids=str
)
def test_the_windows_do_not_show(tmp_path, cut, mode):
    write_with_gaps(path := tmp_path / "a.tif", "nan", ODD)
    pipeline = gf.Pipeline().then(gf.maximum, 3, mode=mode).then(gf.box, 1)
    whole = filtered(path, pipeline, tmp_path / "whole.tif", **SMALL_BLOCKS)
    assert filtered(path, pipeline, **cut, **SMALL_BLOCKS).read_bytes() == whole.read_bytes()


@pytest.mark.parametrize("size", [(528, 1040), (514, 1040)])
def test_windows_that_make_whole_blocks_of_an_overview(tmp_path, size):
    path = write(tmp_path / "a.tif", pixels((1, *size)))
    assert_overviews_alike(*both_ways(path, tile=512, **SMALL_BLOCKS), atol=1e-4)


def test_pieces_that_wait_on_the_disk_come_back_unchanged(tmp_path, monkeypatch):
    keywords = write_with_gaps(path := tmp_path / "a.tif", "mask", ODD) | SMALL_BLOCKS
    in_memory = filtered(path, tile=128, **keywords).read_bytes()
    monkeypatch.setattr(encoding, "_MAX_WAITING_BYTES", 1000)
    assert filtered(path, tile=128, force=True, **keywords).read_bytes() == in_memory


def test_each_block_is_encoded_once(tmp_path, monkeypatch):
    counts, original = Counter(), BlockWriter.encode

    def encode(writer, blocks, share):
        counts[blocks.directory.size] += len(blocks.contents)
        return original(writer, blocks, share)

    monkeypatch.setattr(BlockWriter, "encode", encode)
    filtered(write(tmp_path / "a.tif", pixels((1, *ODD))), tile=128, jobs=1, **SMALL_BLOCKS)
    assert counts == {(257, 299): 3 * 3, (128, 149): 2, (64, 74): 1}


@pytest.mark.slow
def test_pieces_that_wait_for_their_neighbours_stay_within_the_memory(tmp_path):
    path = write(tmp_path / "a.tif", pixels((1, 1031, 6003)), tiled=True)
    roomy = filtered(path, output=tmp_path / "roomy.tif", cog=True)
    tracemalloc.start()
    try:
        output = filtered(path, cog=True, memory="20MiB", jobs=2)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20 << 20
    assert_same_images(output, roomy)


@pytest.mark.parametrize(
    ("dtype", "options", "settings"),
    [
        ("u2", {"LEVEL": 2}, {}),
        ("u2", {"RESAMPLING": "CUBIC"}, {}),
        ("u2", {}, {"COMPRESS_OVERVIEW": "LZW"}),
        ("c8", {}, {}),
    ],
    ids=str,
)
def test_other_cogs_are_left_to_gdal(tmp_path, monkeypatch, dtype, options, settings):
    monkeypatch.setattr(writers, "CogWriter", None)
    path = write(tmp_path / "a.tif", image := pixels((1, 40, 600), dtype))
    with rasterio.Env(**settings):
        output = filtered(path, cog=True, creation_options=options)
    assert_cloud_optimised(output)
    assert_allclose(read(output), SMOOTH(image), rtol=1e-6)


def test_so_is_one_whose_blocks_are_too_large_for_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "CogWriter", None)
    path = write(tmp_path / "a.tif", image := pixels((20, 8, 8)))
    assert_array_equal(read(filtered(path, COPY, dtype="same", cog=True, memory="64MiB")), image)


@pytest.mark.parametrize(
    "settings", [{"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}, {"GDAL_NUM_THREADS": "2"}], ids=str
)
def test_gdal_settings_do_not_hide_the_overviews(tmp_path, settings):
    keywords = write_with_gaps(path := tmp_path / "a.tif", "mask", EVEN)
    with rasterio.Env(**settings):
        files = both_ways(path, **keywords, **SMALL_BLOCKS)
    assert_overviews_alike(*files, atol=0)


def test_overviews_in_another_interleave_are_left_to_gdal(tmp_path):
    keywords = write_with_gaps(path := tmp_path / "a.tif", "mask", EVEN)
    half = EVEN[0] // 2, EVEN[1] // 2
    expected = read(filtered(path, **keywords, **SMALL_BLOCKS), out_shape=half)
    with rasterio.Env(INTERLEAVE_OVERVIEW="BAND"):
        output = filtered(path, force=True, **keywords, **SMALL_BLOCKS)
    assert_array_equal(read(output, out_shape=half), expected)


def test_a_tiling_scheme_chooses_the_size_of_the_blocks(tmp_path):
    options = {"TILING_SCHEME": "GoogleMapsCompatible"}
    with rasterio.open(
        filtered(write(tmp_path / "a.tif"), cog=True, creation_options=options)
    ) as f:
        assert set(f.block_shapes) == {(256, 256)}


def test_a_mask_becomes_alpha_when_gdal_reprojects(tmp_path):
    keywords = write_with_gaps(path := tmp_path / "a.tif", "mask", EVEN)
    output = filtered(path, cog=True, creation_options={"TARGET_SRS": "EPSG:4326"}, **keywords)
    with rasterio.open(output) as dataset:
        assert dataset.colorinterp[3] == ColorInterp.alpha
        assert 0.3 < (dataset.read(4) > 0).mean() < 0.8


@pytest.mark.parametrize("side", [0, -16, "large"])
def test_a_block_size_that_gdal_would_never_finish_with(tmp_path, monkeypatch, side):
    monkeypatch.setattr("gpufilt.io.tiff.options._find_complaint", None)  # it would fill the memory
    with pytest.raises(ValueError, match=f"BLOCKSIZE={side} is not a positive whole number"):
        filtered(write(tmp_path / "a.tif"), cog=True, creation_options={"BLOCKSIZE": side})
