"""Has GDAL make a GeoTIFF with all of its metadata and none of its blocks."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple

import rasterio

from .. import libgdal, metadata
from ..dataset import SHOW_VERTICAL
from ..gdal import open_local
from ..georeferencing import RAW_TIE_POINTS, Georeferencing
from ..profile import BandInfo, OutputProfile
from ..reader import Raster, Shape
from .options import cog_block_side, cog_options, plain_options

_CREATION_SETTINGS = {
    "GDAL_TIFF_INTERNAL_MASK": "YES",  # a result is one file
    "GDAL_VALIDATE_CREATION_OPTIONS": "NO",  # they were checked for the batch
}
_COG_SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "NO",  # the overviews are sidecars
    "GTIFF_DELETE_ON_ERROR": "NO",  # the copy is stopped on purpose
}


class Description(NamedTuple):
    """All of a result's file but its pixels."""

    profile: OutputProfile
    size: Shape
    place: Georeferencing = Georeferencing()
    source: Raster | None = None
    """The raster whose metadata is copied, as far as it still holds."""
    bands: Sequence[BandInfo] = ()
    tags: Mapping[str, str] = {}
    is_temporary: bool = False
    """Whether the file will be deleted, and so need never reach the disk."""

    def plain_options(self, given: Mapping[str, str]) -> dict[str, str]:
        return plain_options(self.profile, metadata.colours(self.bands), given)

    def cog_options(self, given: Mapping[str, str]) -> dict[str, str]:
        version = {key: it for key, it in self.place.keywords.items() if key == "GEOTIFF_VERSION"}
        return version | cog_options(self.profile, given)


class Header(NamedTuple):
    """The bytes of a GeoTIFF that has no blocks yet, and of its .aux.xml file if it needs one."""

    content: bytes
    sidecar: bytes | None


@contextmanager
def created(name: str, description: Description, options: Mapping[str, str]) -> Iterator[Any]:
    """Yield a new rasterio dataset with its metadata. A block that is not written stays absent."""
    profile, (height, width), place, source, bands, tags, _ = description
    with (
        libgdal.thread_settings({**place.settings, **_CREATION_SETTINGS}),
        closing(
            open_local(
                name,
                "w",
                driver="GTiff",
                height=height,
                width=width,
                count=profile.bands,
                dtype=profile.types.result,
                nodata=None if _has_wide_nodata(profile) else profile.nodata,
                **{**place.keywords, **options, "SPARSE_OK": "YES"},
            )
        ) as dataset,
    ):
        if source is not None:
            metadata.copy(source, bands, dataset, place.is_regridded)
        dataset.update_tags(**tags)
        if place.gcp_tags:
            dataset.update_tags(ns="GCPS", **place.gcp_tags)
        yield dataset


def amend(name: str, description: Description, adds_mask: bool = False) -> None:
    """Give a closed file what rasterio cannot: an epoch, 64 bits of nodata, and an empty mask."""
    profile, epoch = description.profile, description.place.epoch
    if epoch is None and not _has_wide_nodata(profile) and not adds_mask:
        return
    with closing(libgdal.Handle(name, libgdal.UPDATE)) as handle:
        if _has_wide_nodata(profile):
            handle.set_nodata_64(1, profile.types.result.kind == "i", int(profile.nodata or 0))
        if epoch is not None:
            handle.set_coordinate_epoch(epoch)
        if adds_mask:
            handle.create_mask()


def _has_wide_nodata(profile: OutputProfile) -> bool:
    """Return whether the nodata value is an integer that rasterio would round to a double."""
    return profile.types.result.kind in "iu" and abs(profile.nodata or 0) > 2**53


def plain_header(description: Description, given: Mapping[str, str]) -> Header:
    """Return the header of a plain GeoTIFF with the user's creation options."""
    with _name_in_memory() as name:
        _create_empty(name, description, given)
        return _read(name)


def cog_header(description: Description, given: Mapping[str, str]) -> Header:
    """Return the header of a COG with the user's creation options.

    GDAL only makes a COG as a copy. So it is given an empty raster that has empty overviews, and is
    stopped when it comes to the pixels.
    """
    options = description.cog_options(given)
    with _name_in_memory() as name:
        _create_empty(name, description, {})
        for level, size in enumerate(_overview_sizes(description.size, cog_block_side(given)), 1):
            overview = Description(description.profile, size)
            # Newer versions of GDAL record how the overviews were made, and learn it from this tag.
            _create_empty(name + ".ovr" * level, overview, {}, RESAMPLING=options["RESAMPLING"])
        options |= {"OVERVIEWS": "FORCE_USE_EXISTING", "SPARSE_OK": "YES"}
        with (
            libgdal.thread_settings(RAW_TIE_POINTS | SHOW_VERTICAL | _COG_SETTINGS),
            closing(libgdal.Handle(name)) as empty,
        ):
            empty.copy_without_pixels("COG", cog := f"{name}.cog", options)
        return _read(cog)


def _overview_sizes(size: Shape, block_side: int) -> Iterator[Shape]:
    """Halve a size as GDAL's COG driver does, until it fits into one block."""
    while max(size) > block_side:
        size = max(size[0] // 2, 1), max(size[1] // 2, 1)
        yield size


@contextmanager
def _name_in_memory() -> Iterator[str]:
    """Yield a name in a new folder in memory, where no write can fail without a word."""
    with rasterio.MemoryFile(filename="result") as file:  # GDAL's errors begin with the name
        yield f"{file.name}.tif"


def _create_empty(
    name: str, description: Description, given: Mapping[str, str], **band_tags: str
) -> None:
    with created(name, description, description.plain_options(given)) as dataset:
        if band_tags:
            dataset.update_tags(1, **band_tags)
    amend(name, description, adds_mask=description.profile.has_mask)


def _read(name: str) -> Header:
    sidecar = None
    with suppress(FileNotFoundError), libgdal.VirtualFile(f"{name}.aux.xml") as file:
        sidecar = file.readall()
    with libgdal.VirtualFile(name) as file:
        return Header(file.readall(), sidecar)
