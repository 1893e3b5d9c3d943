"""Carries a raster's metadata over to its result, as far as it still holds."""

from collections.abc import Iterator, Sequence
from typing import Any

from rasterio.enums import ColorInterp

from .dataset import Dataset
from .georeferencing import Georeferencing, georeferencing_of
from .profile import BandInfo
from .reader import Raster, colour_table
from .tags import STALE_DOMAINS, follow_bands, read_tags, tells_place

_PLAIN = (ColorInterp.undefined, ColorInterp.gray, ColorInterp.palette)


def georeferencing(raster: Raster) -> Georeferencing:
    """Return what places a new GeoTIFF where the raster lies."""
    return georeferencing_of(raster.grid.dataset)


def read_bands(raster: Raster) -> list[BandInfo]:
    """Return the metadata of every band in the raster's file, whether it is filtered or not."""
    source = raster.dataset
    rows = zip(source.indexes, source.colorinterp, source.scales, source.offsets, strict=True)
    return [
        BandInfo(
            source.handle.description(band), colour, scale, offset, source.handle.unit(band), band
        )
        for band, colour, scale, offset in rows
    ]


def fit_palette(raster: Raster, band: BandInfo, keeps_values: bool) -> BandInfo:
    """Return the band without its palette flag, unless it has a table that still applies."""
    if band.colour != ColorInterp.palette or band.origin is None:
        return band
    applies = keeps_values and colour_table(raster.dataset, band.origin)
    return band if applies else band._replace(colour=ColorInterp.gray)


def alpha_bits(raster: Raster) -> int | None:
    """Return the depth of the raster's alpha band, if it is less than that of its type."""
    bits = raster.dataset.get_tag_item("NBITS", "IMAGE_STRUCTURE", bidx=raster.alpha)
    return int(bits) if bits else None


def colours(bands: Sequence[BandInfo]) -> list[ColorInterp]:
    """Return the colour interpretation of each band."""
    return [band.colour for band in bands]


def copy(
    raster: Raster, bands: Sequence[BandInfo], output: Any, is_regridded: bool = False
) -> None:
    """Set the tags, the palette and the bands' metadata of the rasterio dataset `output`.

    RPCs are copied as a domain of tags, unless the output lies on another grid. Other
    georeferencing is set when a dataset is created.
    """
    source, origins = raster.dataset, [band.origin for band in bands]
    is_moved = is_regridded or raster.grid is not raster
    for domain, tags in _tags_by_domain(source, 0):
        kept = {key: it for key, it in tags.items() if not (is_moved and tells_place(domain, key))}
        _set_tags(output, 0, domain, follow_bands(kept, source.count, origins))
    if raster.grid is not raster:
        grid = raster.grid.dataset
        output.update_tags(AREA_OR_POINT=grid.get_tag_item("AREA_OR_POINT") or "Area")
        for domain, tags in _tags_by_domain(grid, 0):
            _set_tags(output, 0, domain, {k: v for k, v in tags.items() if tells_place(domain, k)})
    for index, band in enumerate(bands, start=1):
        if band.origin is not None:
            for domain, tags in _tags_by_domain(source, band.origin):
                _set_tags(output, index, domain, tags)
        if band.description:
            output.set_band_description(index, band.description)
        if band.unit:
            output.set_band_unit(index, band.unit)
    if any((band.scale, band.offset) != (1, 0) for band in bands):
        output.scales = [band.scale for band in bands]
        output.offsets = [band.offset for band in bands]
    if any(band.colour not in _PLAIN for band in bands):
        output.colorinterp = colours(bands)
    if bands[0].colour == ColorInterp.palette and bands[0].origin is not None:
        output.write_colormap(1, colour_table(source, bands[0].origin))


def _tags_by_domain(source: Dataset, band: int) -> Iterator[tuple[str | None, dict[str, str]]]:
    for domain in {None, *source.tag_namespaces(band)}.difference(STALE_DOMAINS, [""]):
        yield domain, read_tags(source, band, domain)


def _set_tags(output: Any, band: int, domain: str | None, tags: dict[str, str]) -> None:
    # These two keys would be taken for rasterio's own keywords.
    tags = {key.upper() if key in ("ns", "bidx") else key: value for key, value in tags.items()}
    if tags:
        output.update_tags(band, ns=domain, **tags)
