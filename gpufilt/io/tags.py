"""Decides which of a raster's tags still hold for its result, and adjusts those that list bands."""

import ast
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from .dataset import Dataset

# These tell how the source was stored, or what its values were, and would be wrong of the result.
STALE_DOMAINS = (
    "DERIVED_SUBDATASETS",
    "IMAGE_STRUCTURE",
    "LocationInfo",
    "SUBDATASETS",
    "rio_creation_kwds",
    "rio_overview",
    "vrt_sources",
    "xml:VRT",
)
_STALE_TAG = re.compile(
    r"STATISTICS_.*|OVR_RESAMPLING_ALG|NODATA_VALUES|TIFFTAG_M..SAMPLEVALUE|INTERNAL_MASK_FLAGS_.*"
    r"|(.*#)?(_FillValue|_Unsigned|missing_value|nodata|nodatavals|scale_factor|add_offset"
    r"|valid_(min|max|range)|actual_range)"
)
_STALE_ENVI_TAG = re.compile(
    r"samples|lines|bands|header_offset|file_(type|compression)|data_(type|ignore_value)"
    r"|interleave|byte_order|data_(gain|offset)_values"
)

_PLACE_DOMAINS = ("GCPS", "GEOLOCATION", "RPC")
_PLACE_TAG = re.compile(
    r"map_info|coordinate_system_string|geo_points|[xy]_start"
    r"|.*#(GeoTransform|crs_wkt|spatial_ref)"
)

_LISTS_BANDS = re.compile(
    r"(.*#)?(wavelengths?|fwhm|bbl|band_names|long_name|descriptions|scales|offsets|units"
    r"|solar_irradiance|data_reflectance_(gain|offset)_values|NETCDF_DIM_.*_VALUES)",
    re.IGNORECASE,
)
"""Tags that may have an item for each band. ENVI, netCDF and xarray write them."""
_NAMES_A_BAND = re.compile(r"Band_(\d+)")
_DIMENSION = "NETCDF_DIM_"


def read_tags(dataset: Dataset, band: int, domain: str | None) -> dict[str, str]:
    """Return the tags of a band in a domain, without the stale ones. Band 0 is the dataset.

    An XML document has no key, but rasterio always writes "key=value". Splitting the document at
    its first "=" makes rasterio put it together again.
    """
    separator = "=" if domain and domain.startswith("xml:") else r"[=:][ \t]*"
    items = (
        re.split(separator, item, maxsplit=1) for item in dataset.handle.metadata(band, domain)
    )
    stale = _STALE_ENVI_TAG if domain == "ENVI" else _STALE_TAG
    return {
        key: value
        for key, value in (item for item in items if len(item) == 2)
        if not stale.fullmatch(key) and not (key == "units" and band)
    }


def tells_place(domain: str | None, key: str) -> bool:
    """Return whether a tag is about where the pixels lie, and so belongs to their grid."""
    return domain in _PLACE_DOMAINS or bool(_PLACE_TAG.fullmatch(key))


def follow_bands(
    tags: Mapping[str, str], count: int, origins: Sequence[int | None]
) -> dict[str, str]:
    """Adjust the tags of a dataset of `count` bands to a result whose bands come from `origins`.

    A tag that lists the bands follows them if they are a choice of the source's. Otherwise it goes.
    """
    if list(origins) == list(range(1, count + 1)):
        return dict(tags)
    chosen = [band for band in origins if band is not None]
    if len(set(chosen)) < len(origins):
        chosen = []
    dimensions = _split_list(tags.get(f"{_DIMENSION}EXTRA", "")) or []
    keeps_dimension = bool(chosen) and len(dimensions) == 1  # a choice from several is no grid

    kept = {}
    for key, value in tags.items():
        if key == "default_bands" or (key.startswith(_DIMENSION) and not keeps_dimension):
            continue
        if named := _NAMES_A_BAND.fullmatch(key):
            if int(named[1]) in chosen:
                kept[f"Band_{chosen.index(int(named[1])) + 1}"] = value
        elif key.startswith(_DIMENSION) and key.endswith("_DEF"):  # its length, and its type
            kept[key] = re.sub(r"\d+", str(len(chosen)), value, count=1)
        elif _LISTS_BANDS.fullmatch(key) and len(items := _split_list(value) or ()) == count:
            if chosen:
                kept[key] = _join_list([items[band - 1] for band in chosen], like=value)
        else:
            kept[key] = value
    return kept


def _split_list(text: str) -> list[str] | None:
    """Return the items of a list in braces, or of a Python tuple or list."""
    if text.startswith("{") and text.endswith("}"):
        return [item.strip() for item in text[1:-1].split(",")]
    with suppress(ValueError, SyntaxError):
        if isinstance(items := ast.literal_eval(text), tuple | list):
            return list(map(repr, items))
    return None


def _join_list(items: list[str], like: str) -> str:
    if like.startswith("{"):
        return f"{{{','.join(items)}}}"
    return f"[{', '.join(items)}]" if like.startswith("[") else f"({', '.join(items)},)"
