"""Finds the dimensions of a DataArray that a step filters."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

from ..step import Step

_NAMES = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"))

# The attributes by which the CF conventions mark a coordinate, in lower case.
_Y_MARKS = {
    "axis": {"y"},
    "standard_name": {
        "latitude",
        "grid_latitude",
        "projection_y_coordinate",
        "projection_y_angular_coordinate",
    },
    "units": {"degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"},
}
_X_MARKS = {
    "axis": {"x"},
    "standard_name": {
        "longitude",
        "grid_longitude",
        "projection_x_coordinate",
        "projection_x_angular_coordinate",
    },
    "units": {"degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"},
}
_TIME_MARKS = {"axis": {"t"}, "standard_name": {"time"}}


def spatial_dims(image: Any) -> tuple[Hashable, Hashable] | None:
    """Return the dimensions that a DataArray marks as y and x, or None if it lacks either."""
    if found := _rioxarray_dims(image):
        return found
    names = {str(dim).lower(): dim for dim in image.dims}
    for y, x in _NAMES:
        if y in names and x in names:
            return names[y], names[x]
    ys, xs = _marked(image, _Y_MARKS), _marked(image, _X_MARKS)
    return (ys[0], xs[0]) if len(ys) == len(xs) == 1 and ys != xs else None


def _rioxarray_dims(image: Any) -> tuple[Hashable, Hashable] | None:
    """Return the dimensions that rioxarray has found, or was told by `set_spatial_dims`."""
    with suppress(AttributeError, RuntimeError):  # it is not loaded, or knows of none
        dims = image.rio.y_dim, image.rio.x_dim
        if set(dims) <= set(image.dims):
            return dims
    return None


def copy_spatial_dims(image: Any, result: Any) -> None:
    """Tell rioxarray the result's dimensions, since it does not pass them on to a copy."""
    if (dims := _rioxarray_dims(image)) and dims != ("y", "x") and set(dims) <= set(result.dims):
        result.rio.set_spatial_dims(dims[1], dims[0], inplace=True)


def _marked(image: Any, marks: dict[str, set[str]]) -> list[Hashable]:
    """Return the dimensions whose coordinates have any of these attributes."""
    coordinates = image.coords.variables
    return [
        dim
        for dim in image.dims
        if dim in coordinates
        and any(str(coordinates[dim].attrs.get(key)).lower() in marks[key] for key in marks)
    ]


def in_standard_order(image: Any) -> Any:
    """Return a DataArray with y and x as its last dimensions, if it marks them."""
    dims = spatial_dims(image)
    return image if dims is None or dims == image.dims[-2:] else image.transpose(..., *dims)


def located(step: Step, image: Any) -> Step:
    """Return the step with the numbers of the axes that it names, or that the image marks."""
    if step.dims is None:
        return step
    dims: tuple[Any, ...] = step.dims or spatial_dims(image) or step.axes
    for dim in step.dims:
        if isinstance(dim, str) and dim not in image.dims:
            raise ValueError(f"axes names {dim!r}, but image has the dimensions {image.dims}")
    axes = tuple(image.dims.index(dim) - image.ndim if dim in image.dims else dim for dim in dims)
    step = step._replace(axes=axes, dims=None)
    if step.operation.bands == "apart":
        return step
    candidates = _time_dims(image) if step.operation.couples_time else _band_dims(image)
    free = {image.dims.index(dim) for dim in candidates} - {axis % image.ndim for axis in axes}
    return step._replace(coupled_axis=max(free, default=None))


def _time_dims(image: Any) -> list[Hashable]:
    named = [dim for dim in image.dims if str(dim).lower() in ("time", "t")]
    dated = [dim for dim in image.dims if image[dim].dtype.kind == "M"]
    return named or _marked(image, _TIME_MARKS) or dated


def _band_dims(image: Any) -> list[Hashable]:
    """Return the dimensions named as bands, or else all that are not time."""
    named = [dim for dim in image.dims if str(dim).lower() in ("band", "bands")]
    return named or [dim for dim in image.dims if dim not in _time_dims(image)]
