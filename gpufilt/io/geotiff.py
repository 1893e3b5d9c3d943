"""Writes a GeoTIFF piece by piece, and checks that all of it reached the disk."""

import itertools
import logging
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError

from ..streaming.output import OutputBlock, OutputProfile
from .gdal import error_message, open_local
from .reader import Shape

BLOCK_SIDE = 256
DEFLATE_LEVEL = 2
"""Encoding is the limit. On smoothed scenes, GDAL's 6 takes twice as long to save a few percent."""

# Every block is written when it is given, and none is made up at closing. So a block that could
# not be written stays absent, where `check_whole` finds it.
_NO_MADE_UP_BLOCKS = {"SPARSE_OK": "YES", "@WRITE_EMPTY_TILES_SYNCHRONOUSLY": "YES"}
_NOT_ONE_WHOLE_FILE = (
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


def checked_options(given: Mapping[str, Any], cog: bool) -> dict[str, str]:
    """The user's creation options. GDAL would only log a misspelt one, and go on without it."""
    options = {str(key).upper(): _spelled(value) for key, value in given.items()}
    for key in _NOT_ONE_WHOLE_FILE:
        if key in options:
            raise ValueError(
                f"the creation option {key} is not allowed: a result is one file that holds all "
                "of its blocks and its metadata, so that it can be checked"
            )
    if options and (complaint := _complaint_about(options, cog)):
        raise ValueError(f"GDAL does not accept the creation options: {complaint}")
    return options


def _spelled(value: Any) -> str:
    return ("YES" if value else "NO") if isinstance(value, bool) else str(value)


def _complaint_about(options: dict[str, str], cog: bool) -> str | None:
    complaints: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if "creation option" in record.getMessage():
                complaints.append(record.getMessage().partition(" in ")[2])

    logger, collector = logging.getLogger("rasterio"), Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        with (
            rasterio.open("", "w+", "MEM", 16, 16, 1, dtype="uint8") as sample,
            rasterio.MemoryFile() as file,
        ):
            rasterio.shutil.copy(sample, file.name, driver="COG" if cog else "GTiff", **options)
    except Exception:  # whether they suit a scene's type and bands shows with the scene
        pass
    finally:
        logger.removeHandler(collector)
    return complaints[0] if complaints else None


def creation_options(
    profile: OutputProfile, colours: list[Any], given: Mapping[str, str], threads: int
) -> dict[str, str]:
    """Nothing is inherited from the source, whose compression may not suit the result."""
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
        if given.get("COMPRESS", "DEFLATE").upper() in _TAKE_A_PREDICTOR and "NBITS" not in given:
            options["PREDICTOR"] = {"f": "3", "c": "1"}.get(profile.types.result.kind, "2")
    return options | dict(given)


@contextmanager
def created(
    path: Path,
    profile: OutputProfile,
    size: Shape,
    options: Mapping[str, str],
    place: Mapping[str, Any],
) -> Iterator[Any]:
    """A dataset to write to. It is closed and checked at the end."""
    with _blamed_on_the_disk(path):
        dataset = open_local(
            path.absolute(),
            "w",
            driver="GTiff",
            height=size[0],
            width=size[1],
            count=profile.bands,
            dtype=profile.types.result,
            nodata=profile.nodata,
            **place,
            **options,
            **_NO_MADE_UP_BLOCKS,
        )
    try:
        yield dataset
    finally:
        dataset.close()
    check_whole(path, 1 + profile.has_mask)


def write(dataset: Any, piece: OutputBlock, rows: slice, columns: slice) -> None:
    window = (rows.start, rows.stop), (columns.start, columns.stop)
    with _blamed_on_the_disk(Path(dataset.name)):
        dataset.write(piece.pixels, window=window)
        if piece.valid is not None:
            dataset.write_mask(piece.valid.view(np.uint8) * np.uint8(255), window=window)


def copy_as_cog(
    source: Path, path: Path, profile: OutputProfile, options: Mapping[str, str], threads: int
) -> None:
    defaults = {
        "COMPRESS": "DEFLATE",
        "BIGTIFF": "IF_SAFER",
        "NUM_THREADS": str(threads),
        "COPY_SRC_MDD": "YES",
    }
    compression = options.get("COMPRESS", "DEFLATE").upper()
    if compression == "DEFLATE":
        defaults["LEVEL"] = str(DEFLATE_LEVEL)
    if compression in _TAKE_A_PREDICTOR and profile.types.result.kind != "c":
        defaults["PREDICTOR"] = "YES"
    with _blamed_on_the_disk(path):
        rasterio.shutil.copy(
            source.absolute(), path.absolute(), driver="COG", **defaults | dict(options)
        )
        with rasterio.open(path.absolute()) as dataset:
            levels = 1 + len(dataset.overviews(1))
    check_whole(path, levels * (1 + profile.has_mask))


def check_whole(path: Path, directories: int) -> None:
    """Every block must have a place of its own in the file. Errors at closing are not reported."""
    with _blamed_on_the_disk(path):
        extents = sorted(
            extent for number in range(1, directories + 1) for extent in _extents(path, number)
        )
        end = (path.stat().st_size, 0)
        pairs = itertools.pairwise([*extents, end])
        if not all(start and size and start + size <= after[0] for (start, size), after in pairs):
            raise RasterioError("some of its blocks did not reach the disk")


def _extents(path: Path, directory: int) -> Iterator[tuple[int, int]]:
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
def _blamed_on_the_disk(path: Path) -> Iterator[None]:
    """GDAL's own words for a full disk are about seeks and strips."""
    try:
        yield
    except Exception as error:
        is_full = shutil.disk_usage(path.parent).free < 1 << 20
        cause = f"the disk that holds {path.parent} is full" if is_full else error_message(error)
        raise OSError(f"cannot write the result: {cause}") from error
