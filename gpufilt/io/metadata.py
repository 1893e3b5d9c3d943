"""Carries a raster's metadata over to its result, as far as it still holds."""

import re
from collections.abc import Sequence
from typing import Any

from rasterio.enums import ColorInterp

from .profile import BandInfo
from .reader import Raster

# These tell how the source was stored, or what its values were, and would be wrong of the result.
_STALE_DOMAINS = (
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


def georeferencing(raster: Raster) -> dict[str, Any]:
    """Return the keywords of `rasterio.open` that place a new dataset where the raster lies."""
    dataset = raster.dataset
    points, points_crs = dataset.gcps
    if points and raster.transform.is_identity:
        return {"gcps": points, "crs": points_crs or dataset.crs or {}}
    transform = None if raster.transform.is_identity else raster.transform
    return {"crs": raster.crs, "transform": transform}


def read_bands(raster: Raster) -> list[BandInfo]:
    """Return the metadata of every band in the raster's file, whether it is filtered or not."""
    source = raster.dataset
    properties = (source.descriptions, source.colorinterp, source.scales, source.offsets)
    return [BandInfo(*row) for row in zip(*properties, source.units, source.indexes, strict=True)]


def colours(bands: Sequence[BandInfo]) -> list[ColorInterp]:
    """Return the colour interpretation of each band."""
    return [band.colour for band in bands]


def copy(raster: Raster, bands: Sequence[BandInfo], output: Any) -> None:
    """Set the tags, the palette and the bands' metadata of the rasterio dataset `output`.

    RPCs are copied as a domain of tags. Other georeferencing is set when a dataset is created.
    """
    source = raster.dataset
    _copy_tags(source, 0, output, 0)
    for index, band in enumerate(bands, start=1):
        if band.origin is not None:
            _copy_tags(source, band.origin, output, index)
        if band.description:
            output.set_band_description(index, band.description)
        if band.unit:
            output.set_band_unit(index, band.unit)
    if any((band.scale, band.offset) != (1, 0) for band in bands):
        output.scales = [band.scale for band in bands]
        output.offsets = [band.offset for band in bands]
    if raster.has_palette and len(bands) == 1:
        output.write_colormap(1, source.colormap(raster.bands[0]))
    elif any(band.colour not in (ColorInterp.undefined, ColorInterp.gray) for band in bands):
        output.colorinterp = colours(bands)


def _copy_tags(source: Any, band: int, output: Any, output_band: int) -> None:
    """Copy a band's tags in every domain, except the stale ones. Band 0 is the dataset itself."""
    for domain in {None, *source.tag_namespaces(band)}.difference(_STALE_DOMAINS, [""]):
        tags = source.tags(band, ns=domain)
        if domain and domain.startswith("xml:"):
            # An XML document has no key, but rasterio always writes "key=value". Splitting the
            # document at its first "=" makes rasterio put it together again.
            parts = (text.partition("=") for text in tags.values())
            tags = {key: value for key, equals, value in parts if equals}
        stale = _STALE_ENVI_TAG if domain == "ENVI" else _STALE_TAG
        kept = {
            key.upper() if key in ("ns", "bidx") else key: value  # these are rasterio's keywords
            for key, value in tags.items()
            if not stale.fullmatch(key) and not (key == "units" and band)
        }
        if kept:
            output.update_tags(output_band, ns=domain, **kept)
