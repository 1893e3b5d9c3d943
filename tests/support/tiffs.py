"""Holds the files that gpufilt encodes to those that GDAL encodes, as two libraries read them."""

import struct

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from gpufilt.core.synthetic import synthetic_gaps
from gpufilt.io.tiff import options, writers
from tests.support.rasters import filtered, pixels, write

COPY = gf.Pipeline().then(gf.box, 1)


def gaps(size):
    """Holes that are the same in all bands."""
    return synthetic_gaps((1, *size))[0].copy()


def write_with_gaps(path, kind, size):
    """Write a scene with gaps, and return the keywords that give a result of this kind."""
    image, missing = pixels((3, *size)) // 2 + 1, gaps(size)
    missing[: size[0] // 2, :150] = True
    if kind == "alpha":
        alpha = np.where(missing, 0, 255 - 100 * (np.arange(size[1]) % 3 == 0))[None]
        write(path, np.concatenate([image, alpha]).astype(np.uint8), photometric="rgb", alpha="yes")
    elif kind == "nodata":
        write(path, np.where(missing, -9999, image.astype(np.int16) - 60), nodata=-9999)
    else:
        write(path, np.where(missing, np.nan, image).astype(np.float32))
    return {"dtype": np.uint16 if kind == "mask" else "same"}


def both_ways(source, pipeline=COPY, **keywords):
    """The result that gpufilt has encoded, and the one that GDAL has."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writers, "GdalWriter", None)
        patch.setattr(writers, "copy_as_cog", None)
        ours = filtered(source, pipeline, source.with_name("ours.tif"), force=True, **keywords)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(options, "needs_gdal", lambda *_: True)
        theirs = filtered(source, pipeline, source.with_name("gdal.tif"), force=True, **keywords)
    return ours, theirs


def header_of(path):
    """All tags of all images, but for the places of their blocks; and the sidecar."""
    sidecar = path.with_name(f"{path.name}.aux.xml")
    with tifffile.TiffFile(path) as file:
        pages = [
            {
                tag.name: tag.count if tag.code in (324, 325) else np.asarray(tag.value).tolist()
                for tag in page.tags
            }
            for page in file.pages
        ]
        return file.is_bigtiff, pages, sidecar.exists() and sidecar.read_text()


def images_of(path):
    """The image, the overviews and the masks as tifffile reads them, in the file's order."""
    with tifffile.TiffFile(path) as file:
        return [page.asarray() for page in file.pages]


def assert_same_images(one, other, atol=0):
    """In every overview and mask too. `atol` does not hold for the masks."""
    for ours, theirs in zip(images_of(one), images_of(other), strict=True):
        assert_allclose(ours.astype(float), theirs, rtol=1e-6, atol=atol * (ours.dtype != bool))


def assert_alike(ours, theirs):
    """The headers are the same, and so are the full image and its mask."""
    assert header_of(ours) == header_of(theirs)
    with rasterio.open(ours) as one, rasterio.open(theirs) as other:
        assert_array_equal(one.read(), other.read(), strict=True)
        assert_array_equal(one.read_masks(), other.read_masks())
        assert one.tags(ns="IMAGE_STRUCTURE") == other.tags(ns="IMAGE_STRUCTURE")
    assert_array_equal(images_of(ours)[0], images_of(theirs)[0], strict=True)


def assert_cloud_optimised(path):
    """By rio-cogeo, and by the further promises that GDAL's COG driver makes in its header."""
    from rio_cogeo import cog_validate

    assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
    with tifffile.TiffFile(path) as file:
        pages = sorted(file.pages, key=lambda page: (page.imagewidth, page.imagelength))
        blocks = sorted(
            (page.imagewidth, page.imagelength, index, page.is_mask, offset, size)
            for page in pages
            for index, (offset, size) in enumerate(
                zip(page.dataoffsets, page.databytecounts, strict=True)
            )
        )
        end = max(tag.valueoffset + tag.valuebytecount for page in pages for tag in page.tags)
    content = path.read_bytes()
    assert 0 <= blocks[0][-2] - 4 - end <= 16  # the pointer to a next directory may come between
    end = blocks[0][-2] - 4
    for *_, offset, size in blocks:
        assert content[end:offset] == struct.pack("<I", size)
        end = offset + size + 4
        assert content[end - 8 : end - 4] == content[end - 4 : end]
    assert end == len(content)
