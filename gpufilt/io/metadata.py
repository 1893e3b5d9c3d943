"""Carries a raster's metadata over to its result, as far as it still holds."""

import re
from typing import Any, NamedTuple

from rasterio.enums import ColorInterp

from ..engine.operation import OutputSpec, offset_gain
from ..engine.step import Steps
from ..streaming.output import OutputProfile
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


class BandInfo(NamedTuple):
    description: str | None = None
    colour: Any = ColorInterp.undefined
    scale: float = 1.0
    offset: float = 0.0
    unit: str | None = None
    origin: int | None = None
    """The source's band, whose tags it takes."""


def georeferencing(raster: Raster) -> dict[str, Any]:
    """Keywords for creating a dataset in the same place."""
    dataset = raster.dataset
    points, points_crs = dataset.gcps
    if points and raster.transform.is_identity:
        return {"gcps": points, "crs": points_crs or dataset.crs or {}}
    transform = None if raster.transform.is_identity else raster.transform
    return {"crs": raster.crs, "transform": transform}


def colours(raster: Raster, steps: Steps, profile: OutputProfile) -> list[Any]:
    return [band.colour for band in _bands(raster, steps, profile)]


def copy(raster: Raster, steps: Steps, profile: OutputProfile, output: Any) -> None:
    """Everything but the georeferencing. RPCs come along as a domain of tags."""
    source, bands = raster.dataset, _bands(raster, steps, profile)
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
        output.colorinterp = [band.colour for band in bands]


def _bands(raster: Raster, steps: Steps, profile: OutputProfile) -> list[BandInfo]:
    source = raster.dataset
    properties = (source.descriptions, source.colorinterp, source.scales, source.offsets)
    inputs = [BandInfo(*row) for row in zip(*properties, source.units, source.indexes, strict=True)]
    chosen = [inputs[index - 1] for index in raster.bands]
    earlier = [step.results[0] for step in steps[:-1]]
    is_pooled = profile.planes < len(chosen)

    bands = []
    for result in steps[-1].results:
        for band in chosen[: profile.planes]:
            band = _with_meaning(band, [*earlier, result])
            if profile.results > 1 or is_pooled:
                suffix = f"_{band.description or band.origin}" if profile.planes > 1 else ""
                band = band._replace(description=result.name + suffix, colour=BandInfo().colour)
            bands.append(band._replace(origin=None) if is_pooled else band)
    if profile.has_alpha and raster.alpha is not None:
        bands.append(inputs[raster.alpha - 1])
    return bands


def _with_meaning(band: BandInfo, results: list[OutputSpec]) -> BandInfo:
    gain = offset_gain(results)
    if gain is not None:
        return band._replace(offset=band.offset * gain)
    unit = "radian" if results[-1].kind == "angle" else results[-1].unit
    return band._replace(scale=1.0, offset=0.0, unit=unit)


def _copy_tags(source: Any, band: int, output: Any, output_band: int) -> None:
    for domain in {None, *source.tag_namespaces(band)}.difference(_STALE_DOMAINS, [""]):
        tags = source.tags(band, ns=domain)
        if domain and domain.startswith("xml:"):
            # A document has no key. Rasterio joins key and value with "=", so this restores it.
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
