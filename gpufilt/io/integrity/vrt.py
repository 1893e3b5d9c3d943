"""Reads a VRT's XML, and finds the sources that a part of the VRT is made of."""

import os
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import rasterio

from .. import libgdal
from ..dataset import Dataset

Span = tuple[float, float]


class Part(NamedTuple):
    """Some bands of a raster, and the spans of its x and its y. None stands for all of them."""

    bands: Sequence[int] | None = None
    spans: tuple[Span, ...] | None = None


class Reference(NamedTuple):
    """One place where a VRT names a source."""

    element: ET.Element
    """The element whose text is the name."""
    name: str
    part: Part
    """What is read of the source."""
    uses_mask: bool
    raw_bytes: int | None
    """How long the source must be, if it is a bare file whose layout the VRT describes."""


def read_xml(dataset: Dataset) -> ET.Element:
    """Return a VRT's XML. Copying it elsewhere makes GDAL spell out the paths of its sources."""
    with rasterio.MemoryFile(ext="vrt") as file:
        dataset.handle.copy_as_vrt(file.name)
        return ET.fromstring(libgdal.decode(file.read()))


def find_references(root: ET.Element, dataset: Dataset, part: Part) -> Iterator[Reference]:
    """Yield the references that GDAL follows to read a part of the VRT with this XML."""
    for section in root:
        is_band = section.tag == "VRTRasterBand"
        if is_band and part.bands and int(section.get("band", 0)) not in part.bands:
            continue
        for parent in section.iter():
            for element in parent.findall("SourceFilename") + parent.findall("SourceDataset"):
                spans = _source_spans(
                    parent, part.spans or ((0, dataset.width), (0, dataset.height))
                )
                if parent.tag == "Overview" or any(start >= stop for start, stop in spans or ()):
                    continue
                band = parent.findtext("SourceBand", "")
                is_raw = parent.get("subClass") == "VRTRawRasterBand"
                yield Reference(
                    element,
                    _resolve(element, dataset),
                    Part((int(band),) if band.isdigit() else None, spans),
                    uses_mask=band.startswith("mask") or parent.findtext("UseMaskBand") == "true",
                    raw_bytes=_end_of_raw_band(parent, dataset.shape) if is_raw else None,
                )


def _resolve(element: ET.Element, dataset: Dataset) -> str:
    """Return the name in an element, so that it holds outside the VRT too."""
    is_relative = element.get("relativeToVRT") == "1"
    return os.path.join(os.path.dirname(dataset.gdal_name) * is_relative, element.text or "")


def _source_spans(source: ET.Element, spans: tuple[Span, ...]) -> tuple[Span, ...] | None:
    """Map spans of the VRT into a source. One is empty if the source lies elsewhere."""
    read, placed = source.find("SrcRect"), source.find("DstRect")
    if read is None or placed is None:
        return None
    mapped = []
    for axis, (start, stop) in zip("xy", spans, strict=True):
        offset, size, target, target_size = (
            float(rectangle.get(axis + key, 0))
            for rectangle in (read, placed)
            for key in ("Off", "Size")
        )
        start, stop = max(start - target, 0), min(stop - target, target_size)
        scale = size / (target_size or 1)
        mapped.append((offset + start * scale, offset + stop * scale))
    return tuple(mapped)


def _end_of_raw_band(band: ET.Element, shape: tuple[int, int]) -> int:
    """Return the offset at which the last value of a VRTRawRasterBand ends."""
    kind = band.get("dataType", "Byte")
    value_bytes = int(re.sub(r"\D", "", kind) or 8) // 8 * (2 if kind.startswith("C") else 1)
    steps = (int(band.findtext(tag, "0")) for tag in ("LineOffset", "PixelOffset"))
    extent = sum(max(step, 0) * (side - 1) for step, side in zip(steps, shape, strict=True))
    return int(band.findtext("ImageOffset", "0")) + extent + value_bytes
