"""Relates the pixel grids of two rasters, and measures displacements on one in metres."""

import math
import re
from dataclasses import dataclass

import numpy as np
from rasterio import Affine
from rasterio.crs import CRS

from ..core.dtypes import Floats
from . import libgdal
from .reader import Raster, horizontal

_TOLERANCE = 1e-3  # pixels
_ELLIPSOID = re.compile(r'(?:SPHEROID|ELLIPSOID)\["[^"]*",([^,]+),([^,\]]+)')


@dataclass(frozen=True)
class GridMap:
    """The map from (y, x) in the pixels of one raster to the same place in those of another.

    The centres of pixels lie on whole numbers. A place that the other system lacks gives NaN.
    """

    start: Affine
    end: Affine
    systems: tuple[CRS, CRS] | None = None
    """Those of both rasters, if they differ."""
    middles: tuple[float, float] = (0, 0)
    """The x of each raster's middle. A longitude is taken within half a turn of it."""

    @classmethod
    def between(cls, one: Raster, other: Raster) -> "GridMap":
        """Return the map by the rasters' georeferencing, or raise ValueError if that cannot do.

        Without geotransforms, their first pixels are taken to coincide.
        """
        pair = one, other
        if all(map(has_geotransform, pair)):
            systems = [horizontal(it.crs) for it in pair if it.crs]
            if len(systems) < 2 or systems[0] == systems[1]:
                return cls(one.transform, other.transform)
            first, second = (
                float(to_map(it.transform, np.divide(it.shape[1:], 2))[0]) for it in pair
            )
            return cls(one.transform, other.transform, (systems[0], systems[1]), (first, second))
        if one.shape[1:] != other.shape[1:] and any(map(_is_georeferenced, pair)):
            lacking = other if has_geotransform(one) else one
            raise ValueError(
                f"the rasters differ in size, and {lacking!r} has no geotransform to place it by; "
                "give it one first, as gdalwarp does from control points or RPCs"
            )
        return cls(Affine.identity(), Affine.identity())

    @property
    def inverse(self) -> "GridMap":
        return GridMap(
            self.end, self.start, self.systems and self.systems[::-1], self.middles[::-1]
        )

    def __call__(self, points: Floats) -> Floats:
        places = to_map(self.start, points.reshape(-1, 2))
        if self.systems:
            start, end = (system.to_wkt(version="WKT2_2019") for system in self.systems)
            places = libgdal.transform_points(start, end, places)
            if self.systems[1].is_geographic:
                places[0] -= 360 * np.rint((places[0] - self.middles[1]) / 360)
        t = self.end
        inverse = np.linalg.inv([[t.b, t.a], [t.e, t.d]])
        return np.asarray((places.T - (t.c, t.f)) @ inverse.T - 0.5).reshape(points.shape)

    def whole_offset(self, size: tuple[int, ...]) -> tuple[int, int] | None:
        """Return (dy, dx) if that is all that the map does to a grid of this size, or else None."""
        corners = np.array([(0, 0), (size[0], 0), (0, size[1])], float)
        offsets = self(corners) - corners
        if self.systems or np.abs(offsets - np.rint(offsets[0])).max() > _TOLERANCE:
            return None
        return round(offsets[0, 0]), round(offsets[0, 1])


def to_map(transform: Affine, points: Floats) -> Floats:
    """Return the map's x and y, along the first axis, of the centre of each pixel (y, x)."""
    rows, columns = points.T + 0.5
    return np.array([a * columns + b * rows + c for a, b, c in (transform[:3], transform[3:6])])


def starting_at(transform: Affine, pixel: Floats) -> Affine:
    """Return the geotransform of a window whose first pixel is this (y, x)."""
    x, y = to_map(transform, pixel - 0.5).tolist()
    return Affine(transform.a, transform.b, x, transform.d, transform.e, y)


def has_geotransform(raster: Raster) -> bool:
    return not (raster.transform.is_identity or raster.transform.is_degenerate)


def _is_georeferenced(raster: Raster) -> bool:
    return has_geotransform(raster) or bool(raster.dataset.gcps[0] or raster.dataset.tags(ns="RPC"))


def placement_warnings(one: Raster, other: Raster) -> list[str]:
    """Return what `GridMap.between` assumes where the rasters' georeferencing falls short."""
    pair = one, other
    if all(map(has_geotransform, pair)):
        if bool(one.crs) != bool(other.crs):
            return ["only one raster has a coordinate system, so both were taken to have it"]
    elif any(map(_is_georeferenced, pair)):
        return [
            "without a geotransform in both, the rasters were placed first pixel on first pixel, "
            "so the shift is not the error of their georeferencing"
        ]
    return []


def in_metres(raster: Raster, point: Floats, shift: Floats) -> tuple[float, float] | None:
    """Return a shift of (dy, dx) pixels at a point as metres along the map's y and x axes.

    Return None if the raster is on no map.
    """
    t, crs = raster.transform, raster.crs
    if not has_geotransform(raster) or not crs:
        return None
    crs = horizontal(crs)
    unit = crs.units_factor[1]  # in metres or in radians
    north, east = unit * np.array([[t.e, t.d], [t.b, t.a]]) @ shift
    if not crs.is_geographic:
        return float(north), float(east)
    if not (ellipsoid := _ELLIPSOID.search(crs.wkt)):
        return None
    radius, inverse_flattening = map(float, ellipsoid.groups())
    flattening = inverse_flattening and 1 / inverse_flattening
    latitude = unit * to_map(t, point)[1]
    squared_eccentricity = flattening * (2 - flattening)
    w = math.sqrt(1 - squared_eccentricity * math.sin(latitude) ** 2)
    along_meridian, along_parallel = (1 - squared_eccentricity) / w**3, math.cos(latitude) / w
    return float(north * radius * along_meridian), float(east * radius * along_parallel)
