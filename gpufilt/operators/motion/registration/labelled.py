"""Places two DataArrays by their coordinates, and labels a registered one."""

from typing import Any

import numpy as np

from ....core.image import Number
from ....core.optional import is_instance
from ....engine.labelled import arguments, attributes, dimensions, missing
from ....engine.operation import OutputSpec
from .sampling import PointMap, unmoved

_TOLERANCE_IN_PIXELS = 0.01
_STALE = ("transform", "res", "crs", "grid_mapping")  # attributes that describe a grid


def _is_data_array(image: Any) -> bool:
    return is_instance(image, "xarray", "DataArray")


def unlabel(image: Any, name: str, nodata: Any) -> tuple[Any, Any]:
    """Return an image's values with y and x last, and the value that marks its missing pixels."""
    if not _is_data_array(image):
        return arguments.values_of(image, name), nodata
    image = dimensions.in_standard_order(image)
    nodata = missing.declared_nodata(image) if nodata is None else nodata
    is_simple = missing.further_validity(image) is None
    return missing.pixels_of(image) if is_simple else missing.masked_data(image), nodata


def maps_between(reference: Any, moving: Any) -> tuple[PointMap, PointMap]:
    """Return the map from the reference's pixels to the moving image's, and its inverse.

    They move nothing unless both images are DataArrays with coordinates.
    """
    grids = _grid(reference, "reference"), _grid(moving, "moving")
    if grids[0] is None or grids[1] is None:
        return unmoved, unmoved
    systems = _system(reference), _system(moving)
    if all(systems) and systems[0] != systems[1]:
        raise ValueError(
            "reference and moving are in different coordinate systems; reproject one of them, or "
            "register their files with `gpufilt register`, which resamples only once"
        )

    def between(start: Any, end: Any) -> PointMap:
        return lambda points: (start[0] - end[0] + start[1] * points) / end[1]

    return between(*grids), between(*grids[::-1])


def _grid(image: Any, name: str) -> Any:
    """Return the coordinates (y, x) of the first pixel and their steps, or None without any."""
    dims = dimensions.in_standard_order(image).dims[-2:] if _is_data_array(image) else ()
    if not dims or any(
        dim not in image.coords or image[dim].dtype.kind not in "fiu" for dim in dims
    ):
        return None
    axes = []
    for dim in dims:
        labels = image[dim].to_numpy()
        even, step = np.linspace(float(labels[0]), float(labels[-1]), len(labels), retstep=True)
        tolerance = max(_TOLERANCE_IN_PIXELS * abs(step), np.spacing(np.abs(labels).max()))
        if not step or not np.abs(labels - even).max() <= tolerance:
            raise ValueError(
                f"the coordinate {dim!r} of {name} is not evenly spaced; give its .data to match "
                "the two by position"
            )
        axes.append((even[0], step))
    return np.transpose(axes)


def _grid_mappings(image: Any) -> list[Any]:
    """Return the names of the coordinates that hold a coordinate system."""
    keys = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    return [name for name, coordinate in image.coords.items() if keys & coordinate.attrs.keys()]


def _system(image: Any) -> Any:
    """Return the coordinate system: rioxarray's, which compares by meaning, or else its text."""
    if hasattr(image, "rio"):
        return image.rio.crs
    return next((image[name].attrs.get("crs_wkt") for name in _grid_mappings(image)), None)


def label(
    values: Any, reference: Any, moving: Any, nodata: Number | None, keeps_classes: bool
) -> Any:
    """Label registered values with the reference's grid, and otherwise as `moving` is."""
    ordered = dimensions.in_standard_order(moving)
    *others, y, x = ordered.dims
    dropped = _grid_mappings(moving)
    coords = {
        name: it.variable
        for name, it in moving.coords.items()
        if not {y, x} & set(it.dims) and name not in dropped
    }
    plane, place = (y, x), {}
    if _is_data_array(reference):
        plane, mappings = (
            dimensions.in_standard_order(reference).dims[-2:],
            _grid_mappings(reference),
        )
        for name, it in reference.coords.items():
            if name in mappings or (it.dims and set(it.dims) <= set(plane)):
                coords[name] = it.variable
        place = {name: reference.attrs[name] for name in _STALE if name in reference.attrs}

    result = type(moving)(values, coords, (*others, *plane), name=moving.name)
    result = result.transpose(
        *(dict(zip((y, x), plane, strict=True)).get(d, d) for d in moving.dims)
    )
    attrs = attributes.attributes_after(moving, [OutputSpec()], keeps_classes)
    attrs = {name: value for name, value in attrs.items() if name not in _STALE} | place
    attributes.describe_result(result, moving, attrs, nodata)
    result.encoding.pop("grid_mapping", None)
    if _is_data_array(reference):
        if "grid_mapping" in reference.encoding:
            result.encoding["grid_mapping"] = reference.encoding["grid_mapping"]
        dimensions.copy_spatial_dims(reference, result)
    return result
