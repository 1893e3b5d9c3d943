"""Checks and completes the creation options of a result, and tells which of them need GDAL."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp

from ..integrity import messages
from ..profile import OutputProfile

BLOCK_SIDE = 256
COG_BLOCK_SIDE = 512
DEFLATE_LEVEL = 2
"""For the files that GDAL encodes. On smoothed scenes, its default of 6 takes twice as long and
saves only a few percent."""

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
_SERVED = {"BIGTIFF", "COMPRESS", "PREDICTOR"}
_SERVED_PLAIN = _SERVED | {"BLOCKXSIZE", "BLOCKYSIZE", "INTERLEAVE", "TILED"}
_SERVED_COG = _SERVED | {"BLOCKSIZE"}
_ZSTD_LEVELS = {str(level): level for level in range(1, 23)}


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
    if cog and not re.fullmatch(r"\s*\+?0*[1-9][0-9]*\s*", side := options.get("BLOCKSIZE", "1")):
        # GDAL would plan ever smaller overviews until the memory is full.
        raise ValueError(f"the creation option BLOCKSIZE={side} is not a positive whole number")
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


def check_codec(profile: OutputProfile, given: Mapping[str, str]) -> None:
    """Refuse a codec for photographs if the type is too wide. GDAL would only lose the blocks."""
    codec, dtype = _compression(given), profile.types.result
    if codec in ("JPEG", "WEBP") and dtype.itemsize > 1 and "NBITS" not in given:
        raise ValueError(
            f"COMPRESS={codec} cannot hold {dtype}; give --dtype uint8, or another codec"
        )


def plain_options(
    profile: OutputProfile, colours: list[ColorInterp], given: Mapping[str, str]
) -> dict[str, str]:
    """Return the options for GDAL's GTiff driver: our defaults, overridden by those `given`.

    Nothing is inherited from the source, whose compression may not suit the result.
    """
    options = {
        "TILED": "YES",
        "COMPRESS": "DEFLATE",
        "BIGTIFF": "IF_SAFER",
        "INTERLEAVE": "PIXEL" if profile.bands <= 4 else "BAND",
    }
    if given.get("TILED", "YES").upper() in ("YES", "TRUE", "ON", "1"):
        options |= {"BLOCKXSIZE": str(BLOCK_SIDE), "BLOCKYSIZE": str(BLOCK_SIDE)}
    if _compression(given) == "DEFLATE":
        options["ZLEVEL"] = str(DEFLATE_LEVEL)
    if ColorInterp.palette not in colours:  # left to itself, GDAL makes any fourth byte alpha
        options["PHOTOMETRIC"] = "RGB" if colours[:3] == _RGB else "MINISBLACK"
        if _takes_predictor(profile, given):
            options["PREDICTOR"] = "3" if profile.types.result.kind == "f" else "2"
    return options | dict(given)


def cog_options(profile: OutputProfile, given: Mapping[str, str]) -> dict[str, str]:
    """Return the options for GDAL's COG driver: our defaults, overridden by those `given`."""
    options = {
        "COMPRESS": "DEFLATE",
        "BIGTIFF": "IF_SAFER",
        "COPY_SRC_MDD": "YES",
        "RESAMPLING": "AVERAGE" if profile.can_be_averaged else "NEAREST",
    }
    if _compression(given) == "DEFLATE":
        options["LEVEL"] = str(DEFLATE_LEVEL)
    if _takes_predictor(profile, given):
        options["PREDICTOR"] = "YES"
    return options | dict(given)


def cog_block_side(given: Mapping[str, str]) -> int:
    """Return the side of a COG's blocks, unless a TILING_SCHEME brings its own."""
    return int(given.get("BLOCKSIZE", COG_BLOCK_SIDE))


def needs_gdal(given: Mapping[str, str], cog: bool) -> bool:
    """Return whether some of the user's options can only be honoured by GDAL's own encoders."""
    served = _SERVED_COG if cog else _SERVED_PLAIN
    if zstd_level(given, cog):
        served = served | {_zstd_level_key(cog)}
    return _compression(given) not in ("DEFLATE", "ZSTD", "NONE") or not given.keys() <= served


def zstd_level(given: Mapping[str, str], cog: bool) -> int | None:
    """Return the level of ZSTD that the user asks for, if any."""
    is_zstd = _compression(given) == "ZSTD"
    return _ZSTD_LEVELS.get(given.get(_zstd_level_key(cog), "")) if is_zstd else None


def _zstd_level_key(cog: bool) -> str:
    return "LEVEL" if cog else "ZSTD_LEVEL"


def _compression(given: Mapping[str, str]) -> str:
    return given.get("COMPRESS", "DEFLATE").upper()


def _takes_predictor(profile: OutputProfile, given: Mapping[str, str]) -> bool:
    """Return whether a predictor applies. Some wheels of rasterio have none for 64-bit integers."""
    dtype = profile.types.result
    suits_type = dtype.kind == "f" or (dtype.kind in "iu" and dtype.itemsize < 8)
    return suits_type and _compression(given) in _TAKE_A_PREDICTOR and "NBITS" not in given
