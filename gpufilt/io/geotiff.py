"""Writes GeoTIFFs block by block, and checks that every block reached the disk."""

import itertools
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import NDArray
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError

from ..core.image import Number
from . import atomic, libgdal, metadata
from .dataset import SHOW_VERTICAL, open_dataset
from .gdal import error_message, open_local
from .georeferencing import (
    RAW_TIE_POINTS,
    Georeferencing,
    add_to_sidecar,
    georeferencing_of,
    version_option,
)
from .integrity import messages
from .profile import BandInfo, OutputBlock, OutputProfile
from .reader import Raster, Shape

BLOCK_SIDE = 256
DEFLATE_LEVEL = 2
"""Encoding limits the speed. On smoothed scenes, GDAL's level 6 takes twice as long as this one
and saves only a few percent."""

# Every block is written when it is given, and none is made up at closing. So a block that could
# not be written stays absent, where `check_complete` finds it.
_NO_MADE_UP_BLOCKS = {"SPARSE_OK": "YES", "@WRITE_EMPTY_TILES_SYNCHRONOUSLY": "YES"}
_FORBIDDEN_OPTIONS = (
    "APPEND_SUBDATASET",
    "PROFILE",
    "RPB",
    "RPCTXT",
    "SPARSE_OK",
    "STREAMABLE_OUTPUT",
    "TFW",
)
_TAKE_A_PREDICTOR = ("DEFLATE", "LZW", "ZSTD", "LZMA")
_RGB = [ColorInterp.red, ColorInterp.green, ColorInterp.blue]


def check_options(given: Mapping[str, Any], cog: bool) -> dict[str, str]:
    """Validate the user's creation options, and return them as GDAL spells them.

    GDAL would only log a misspelt option, and go on without it.
    """
    options = {str(key).upper(): _format_option(value) for key, value in given.items()}
    for key in _FORBIDDEN_OPTIONS:
        if key in options:
            raise ValueError(
                f"the creation option {key} is not allowed: a result is one file that holds all "
                "of its blocks and its metadata, so that it can be checked"
            )
    if options and (complaint := _find_complaint(options, cog)):
        raise ValueError(f"GDAL does not accept the creation options: {complaint}")
    return options


def _format_option(value: Any) -> str:
    return ("YES" if value else "NO") if isinstance(value, bool) else str(value)


def _find_complaint(options: dict[str, str], cog: bool) -> str | None:
    """Write a tiny file with these options, and return GDAL's first warning about them, if any."""
    with (
        messages.listening() as heard,
        suppress(Exception),  # only a real scene can show whether they suit its type and bands
        rasterio.open("", "w+", "MEM", 16, 16, 1, dtype="uint8") as sample,
        rasterio.MemoryFile() as file,
    ):
        rasterio.shutil.copy(sample, file.name, driver="COG" if cog else "GTiff", **options)
    warnings = (message.text for message in heard if not message.is_error)
    return next((text for text in warnings if "creation option" in text), None)


def choose_options(
    profile: OutputProfile, colours: list[ColorInterp], given: Mapping[str, str], threads: int
) -> dict[str, str]:
    """Return the creation options for a result: our defaults, overridden by those `given`.

    Nothing is inherited from the source, whose compression may not suit the result.
    """
    options = {
        "TILED": "YES",
        "COMPRESS": "DEFLATE",
        "BIGTIFF": "IF_SAFER",
        "INTERLEAVE": "PIXEL" if profile.bands <= 4 else "BAND",
        "NUM_THREADS": str(threads),
    }
    if given.get("TILED", "YES").upper() in ("YES", "TRUE", "ON", "1"):
        options |= {"BLOCKXSIZE": str(BLOCK_SIDE), "BLOCKYSIZE": str(BLOCK_SIDE)}
    if given.get("COMPRESS", "DEFLATE").upper() == "DEFLATE":
        options["ZLEVEL"] = str(DEFLATE_LEVEL)
    if ColorInterp.palette not in colours:  # left to itself, GDAL makes any fourth byte alpha
        options["PHOTOMETRIC"] = "RGB" if colours[:3] == _RGB else "MINISBLACK"
        if _takes_predictor(profile, given):
            options["PREDICTOR"] = "3" if profile.types.result.kind == "f" else "2"
    return options | dict(given)


def _takes_predictor(profile: OutputProfile, given: Mapping[str, str]) -> bool:
    """Return whether a predictor applies. Some wheels of rasterio have none for 64-bit integers."""
    dtype = profile.types.result
    suits_type = dtype.kind == "f" or (dtype.kind in "iu" and dtype.itemsize < 8)
    suits_codec = given.get("COMPRESS", "DEFLATE").upper() in _TAKE_A_PREDICTOR
    return suits_type and suits_codec and "NBITS" not in given


class GeoTiffWriter:
    """A new GeoTIFF that is written block by block, by one thread.

    Use it as a context manager. Leaving it closes the file and, unless an exception is under way,
    checks that every block reached the disk. `size` is (height, width), and `georeferencing` is
    what `metadata.georeferencing` returns.
    """

    def __init__(
        self,
        path: Path,
        profile: OutputProfile,
        size: Shape,
        options: Mapping[str, str],
        georeferencing: Georeferencing | None = None,
    ) -> None:
        self._path, self._profile = path, profile
        self._place = georeferencing or Georeferencing()
        with _as_write_errors(path), ExitStack() as exits:
            exits.enter_context(libgdal.thread_settings(self._place.settings))
            self._dataset = open_local(
                path.absolute(),
                "w",
                driver="GTiff",
                height=size[0],
                width=size[1],
                count=profile.bands,
                dtype=profile.types.result,
                nodata=None if _has_wide_nodata(profile) else profile.nodata,
                **{**self._place.keywords, **options, **_NO_MADE_UP_BLOCKS},
            )
            exits.callback(self._dataset.close)
            self._exits = exits.pop_all()

    @property
    def block_shape(self) -> Shape:
        """The height and width of the file's own tiles or strips."""
        height, width = self._dataset.block_shapes[0]
        return height, width

    def set_metadata(
        self, source: Raster, bands: Sequence[BandInfo], tags: Mapping[str, str]
    ) -> None:
        """Describe the bands, copy the source's metadata that still holds, and add `tags`."""
        metadata.copy(source, bands, self._dataset)
        self._dataset.update_tags(**tags)
        if self._place.gcp_tags:
            self._dataset.update_tags(ns="GCPS", **self._place.gcp_tags)

    def write(self, block: OutputBlock, rows: slice, columns: slice) -> None:
        """Write a block, and its part of the mask, at these rows and columns of the file."""
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        with _as_write_errors(self._path.absolute()):
            self._dataset.write(block.pixels, window=window)
            if block.valid is not None:
                self._dataset.write_mask(block.valid.view(np.uint8) * np.uint8(255), window=window)

    def close(self) -> None:
        """Encode the last blocks, and check the file. A second call does nothing."""
        if not self._dataset.closed:
            self._exits.close()
            with _as_write_errors(self._path):
                self._amend()
                add_to_sidecar(self._path, self._place.sidecar)
            check_complete(self._path, 1 + self._profile.has_mask)

    def _amend(self) -> None:
        """Give the closed file what rasterio cannot set: an epoch, and 64 bits of nodata."""
        profile, epoch = self._profile, self._place.epoch
        if epoch is None and not _has_wide_nodata(profile):
            return
        with closing(libgdal.Handle(str(self._path.absolute()), libgdal.UPDATE)) as handle:
            if _has_wide_nodata(profile):
                handle.set_nodata_64(1, profile.types.result.kind == "i", int(profile.nodata or 0))
            if epoch is not None:
                handle.set_coordinate_epoch(epoch)

    def __enter__(self) -> "GeoTiffWriter":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self.close()
        else:
            self._exits.close()


def _has_wide_nodata(profile: OutputProfile) -> bool:
    """Return whether the nodata value is an integer that rasterio would round to a double."""
    return profile.types.result.kind in "iu" and abs(profile.nodata or 0) > 2**53


def write_array(
    path: Path,
    pixels: NDArray[Any],
    *,
    crs: str,
    transform: Sequence[float],
    nodata: Number | None = None,
    tags: Mapping[str, str] | None = None,
) -> None:
    """Write an array of shape (bands, y, x) atomically, as an uncompressed GeoTIFF.

    `transform` holds the six coefficients of the geotransform, in the order of `rasterio.Affine`.
    """
    count, height, width = pixels.shape
    affine = rasterio.Affine(*transform)
    with rasterio.MemoryFile() as file:
        with file.open("GTiff", width, height, count, crs, affine, pixels.dtype, nodata) as dataset:
            dataset.write(pixels)
            dataset.update_tags(**(tags or {}))
        atomic.write_atomically(path, bytes(file.getbuffer()))


def read_tag(path: Path, key: str) -> str | None:
    """Return one tag of a GeoTIFF, or None if it has no such tag or cannot be opened."""
    with (
        suppress(RasterioError),
        rasterio.open(path.absolute(), driver="GTiff", GEOREF_SOURCES="NONE") as dataset,
    ):
        value: str | None = dataset.get_tag_item(key)
        return value
    return None


def copy_as_cog(
    source: Path, path: Path, profile: OutputProfile, options: Mapping[str, str], threads: int
) -> None:
    """Copy the GeoTIFF `source` to `path` as a cloud-optimised one, and check the copy."""
    defaults = {
        "COMPRESS": "DEFLATE",
        "BIGTIFF": "IF_SAFER",
        "NUM_THREADS": str(threads),
        "COPY_SRC_MDD": "YES",
        "RESAMPLING": "AVERAGE" if profile.can_be_averaged else "NEAREST",
    }
    if options.get("COMPRESS", "DEFLATE").upper() == "DEFLATE":
        defaults["LEVEL"] = str(DEFLATE_LEVEL)
    if _takes_predictor(profile, options):
        defaults["PREDICTOR"] = "YES"
    with _as_write_errors(path):
        with closing(open_dataset(str(source))) as tiles:
            defaults |= version_option(tiles)
            sidecar = georeferencing_of(tiles).sidecar
        with libgdal.thread_settings(RAW_TIE_POINTS | SHOW_VERTICAL):
            rasterio.shutil.copy(
                source.absolute(), path.absolute(), driver="COG", **defaults | dict(options)
            )
        add_to_sidecar(path, sidecar)
        with rasterio.open(path.absolute()) as dataset:
            levels = 1 + len(dataset.overviews(1))
    check_complete(path, levels * (1 + profile.has_mask))


def check_complete(path: Path, directories: int) -> None:
    """Raise OSError unless every block has bytes of its own in the file.

    GDAL does not report errors at closing, so the file itself is inspected. `directories` counts
    its TIFF directories: the image, its overviews, and a mask for each.
    """
    with _as_write_errors(path):
        extents = sorted(
            extent
            for number in range(1, directories + 1)
            for extent in _block_extents(path, number)
        )
        end = (path.stat().st_size, 0)
        pairs = itertools.pairwise([*extents, end])
        if not all(start and size and start + size <= after[0] for (start, size), after in pairs):
            raise RasterioError("some of its blocks did not reach the disk")


def _block_extents(path: Path, directory: int) -> Iterator[tuple[int, int]]:
    """Yield the offset and the length in bytes of each block. An absent block has zeros."""
    name = f"GTIFF_DIR:{directory}:{path.absolute()}" if directory > 1 else path.absolute()
    with open_local(name, driver="GTiff", GEOREF_SOURCES="NONE") as dataset:
        is_interleaved = dataset.get_tag_item("INTERLEAVE", "IMAGE_STRUCTURE") == "PIXEL"
        height, width = dataset.block_shapes[0]
        rows, columns = range(-(-dataset.height // height)), range(-(-dataset.width // width))
        bands = [1] if is_interleaved else dataset.indexes
        for band, y, x in itertools.product(bands, rows, columns):
            start = dataset.get_tag_item(f"BLOCK_OFFSET_{x}_{y}", "TIFF", bidx=band)
            size = dataset.get_tag_item(f"BLOCK_SIZE_{x}_{y}", "TIFF", bidx=band)
            yield int(start or 0), int(size or 0)


@contextmanager
def _as_write_errors(path: Path) -> Iterator[None]:
    """Turn any error into an OSError that names its cause.

    A full disk is detected here, because GDAL's own messages for it speak of seeks and strips.
    """
    try:
        yield
    except Exception as error:
        is_full = shutil.disk_usage(path.parent).free < 1 << 20
        cause = f"the disk that holds {path.parent} is full" if is_full else error_message(error)
        raise OSError(f"cannot write the result: {cause}") from error
