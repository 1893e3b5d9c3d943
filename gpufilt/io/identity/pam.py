"""Reads the `.aux.xml` sidecars of GDAL's Persistent Auxiliary Metadata (PAM).

One may hold a raster's georeferencing or its nodata. Viewers also write statistics into it, which
change no result.
"""

import hashlib
from pathlib import Path
from xml.etree import ElementTree

from .. import paths

_CONTAINERS = ("PAMDataset", "PAMRasterBand", "Metadata")
_DOMAINS_OF_VIEWERS = ("DERIVED_SUBDATASETS", "Esri", "IMAGE_STRUCTURE")


def is_sidecar(file: str) -> bool:
    return file.lower().endswith(".aux.xml") and paths.is_path(file)


def read_essentials(file: str) -> str:
    """Return a text that is equal for sidecars that differ in statistics only. It may be empty."""
    try:
        data = Path(file).read_bytes()
    except OSError:
        return ""
    try:
        return _flatten(ElementTree.fromstring(data.decode("latin-1")))
    except (ElementTree.ParseError, RecursionError):
        return hashlib.sha256(data).hexdigest()


def _flatten(element: ElementTree.Element) -> str:
    if (
        element.tag == "Histograms"
        or element.get("key", "").startswith("STATISTICS_")
        or element.get("domain") in _DOMAINS_OF_VIEWERS
    ):
        return ""
    children = [_flatten(child) for child in element]
    if element.tag in _CONTAINERS:
        if not any(children):
            return ""
        children.sort()  # GDAL may write them back in another order
    text = (element.text or "").strip()
    return f"<{element.tag} {sorted(element.items())}>{text}{''.join(children)}</>"
