"""Places a result where its source lies, in the cases that rasterio or GeoTIFF would get wrong."""

import xml.etree.ElementTree as ET
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

from .dataset import Dataset, open_dataset

RAW_TIE_POINTS = {"GTIFF_POINT_GEO_IGNORE": "YES"}
"""With this setting, GDAL reads and writes positions as they are stored.

Without it, GDAL adds half a pixel to the GCPs of a pixel-is-point file both when it reads and when
it writes them.
"""
_MAX_TIE_POINTS = 10922
"""A TIFF tag holds no more. GDAL puts longer lists into the sidecar, as they are."""


class Georeferencing(NamedTuple):
    """All that it takes to place a new GeoTIFF. The default places it nowhere."""

    keywords: Mapping[str, Any] = {}
    """For `rasterio.open`."""
    settings: Mapping[str, str] = {}
    """For GDAL, for as long as the file is open."""
    epoch: float | None = None
    gcp_tags: Mapping[str, str] = {}
    """GCPs that can only be kept as text."""
    sidecar: tuple[ET.Element, ...] = ()
    """For the .aux.xml file."""
    is_regridded: bool = False
    """Whether the file lies on another grid than its source, so that RPCs no longer hold."""


NOWHERE = Georeferencing(is_regridded=True)


def georeferencing_of(dataset: Dataset) -> Georeferencing:
    """Return what places a new GeoTIFF where the dataset lies."""
    return _placed(dataset, dataset.transform, *dataset.gcps)


def after_affine(dataset: Dataset, matrix: NDArray[Any]) -> Georeferencing:
    """Return the place of a grid whose (column, row, 1) `matrix` takes to that of the dataset."""
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:2, :2]) < 2:
        return NOWHERE
    (points, points_crs), to_own = dataset.gcps, np.linalg.inv(matrix)[[1, 0]]
    moved = [
        GroundControlPoint(*(to_own @ (p.col, p.row, 1)).tolist(), p.x, p.y, p.z, p.id, p.info)
        for p in points
    ]
    transform = dataset.transform
    if not transform.is_identity:
        transform = Affine(*(np.reshape(transform, (3, 3)) @ matrix)[:2].ravel().tolist())
    return _placed(dataset, transform, moved, points_crs)._replace(is_regridded=True)


def by_points(dataset: Dataset, own: NDArray[Any], in_source: NDArray[Any]) -> Georeferencing:
    """Return the place of a grid, given rows and columns of it and the same in the dataset."""
    if dataset.transform.is_identity or not np.isfinite(in_source).all():
        return NOWHERE
    transform = np.reshape(dataset.transform, (3, 3))[:2]
    on_map = transform[:, [1, 0]] @ in_source + transform[:, 2:]
    points = [GroundControlPoint(*row) for row in np.vstack([own, on_map]).T.tolist()]
    return _placed(dataset, Affine.identity(), points, dataset.crs)._replace(is_regridded=True)


def _placed(
    dataset: Dataset, transform: Affine, points: list[GroundControlPoint], points_crs: CRS | None
) -> Georeferencing:
    crs = dataset.crs
    if points and transform.is_identity:
        keywords = {"gcps": points, "crs": points_crs or crs or CRS()}
        is_point = (dataset.get_tag_item("AREA_OR_POINT") or "").lower() == "point"
        if not is_point or len(points) > _MAX_TIE_POINTS:
            return Georeferencing(keywords)
        stored = [GroundControlPoint(p.row - 0.5, p.col - 0.5, p.x, p.y, p.z) for p in points]
        return Georeferencing(keywords | {"gcps": stored}, RAW_TIE_POINTS)

    stated = None if transform.is_identity else transform
    keywords = {"crs": crs, "transform": stated, **version_option(dataset)}
    place = Georeferencing(keywords, epoch=dataset.handle.coordinate_epoch() if crs else None)
    if not points:
        return place
    # For a GeoTIFF that has GCPs, GDAL reports their coordinate system alone.
    if crs and points_crs != crs:
        return place._replace(gcp_tags=_as_tags(points, points_crs))
    return place._replace(sidecar=_as_xml(points, points_crs, transform))


def version_option(dataset: Dataset) -> dict[str, str]:
    """Return the creation option that shows a vertical system exactly when the dataset does.

    GDAL shows that of a GeoTIFF 1.0 only on request, and by default writes one as GeoTIFF 1.1.
    """
    if dataset.driver != "GTiff" or not _is_compound(dataset.crs):
        return {}
    with closing(open_dataset(dataset.gdal_name, shows_vertical=False)) as plain:
        return {} if _is_compound(plain.crs) else {"GEOTIFF_VERSION": "1.0"}


def _is_compound(crs: CRS | None) -> bool:
    return crs is not None and crs.wkt.startswith(("COMPD_CS", "COMPOUNDCRS"))


def _as_tags(points: list[GroundControlPoint], crs: CRS | None) -> dict[str, str]:
    digits = len(str(len(points)))
    return {"CRS": crs.wkt if crs else "", "FIELDS": "column row x y z"} | {
        f"GCP_{number:0{digits}}": f"{p.col} {p.row} {p.x} {p.y} {p.z or 0.0}"
        for number, p in enumerate(points, start=1)
    }


def _as_xml(
    points: list[GroundControlPoint], crs: CRS | None, transform: Any
) -> tuple[ET.Element, ...]:
    """Return GCPs and a transform for a sidecar. GCPs alone would hide the file's transform."""
    gcps = ET.Element("GCPList", Projection=crs.wkt if crs else "")
    for p in points:
        fields = {"Id": p.id, "Pixel": p.col, "Line": p.row, "X": p.x, "Y": p.y, "Z": p.z or 0}
        ET.SubElement(gcps, "GCP", {name: str(value) for name, value in fields.items()})
    coefficients = ET.Element("GeoTransform")
    coefficients.text = ", ".join(map(repr, transform.to_gdal()))
    return coefficients, gcps


def add_to_sidecar(path: Path, elements: tuple[ET.Element, ...]) -> None:
    """Add elements to the .aux.xml file of a closed raster, and make that file if need be."""
    if elements:
        sidecar = path.with_name(f"{path.name}.aux.xml")
        root = ET.parse(sidecar).getroot() if sidecar.exists() else ET.Element("PAMDataset")
        root.extend(elements)
        sidecar.write_text(ET.tostring(root, encoding="unicode"), encoding="utf-8")
