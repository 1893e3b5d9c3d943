"""Labels a result that lies on a grid of its own, placing each pixel where it was read."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..remapping import Remapping
from ..step import Step
from .dimensions import copy_spatial_dims, spatial_dims

_SWAP = np.array([[0, 1, 0.5], [1, 0, 0.5], [0, 0, 1]])
"""Takes (y, x, 1) of pixels' centres to GDAL's (column, row, 1), which count from a corner."""


def in_gdal_pixels(matrix: NDArray[Any]) -> NDArray[Any]:
    """Return the same affine map in the pixel coordinates that a geotransform takes."""
    return np.asarray(_SWAP @ matrix @ np.linalg.inv(_SWAP))


def regridded(image: Any, step: Step) -> Any:
    """Return a DataArray with the shape and the labels of a step's result, but not its values.

    A coordinate along a filtered axis follows a map that only scales and shifts that axis. All
    other coordinates along those axes are dropped. A geotransform follows any affine map.
    """
    if not step.changes_grid:
        return image
    assert isinstance(step.operation, Remapping)
    matrix, shape = step.operation.matrix, step.result_grid(image.shape)
    dims = tuple(image.dims[axis] for axis in step.axes)
    coords = {}
    for name, coordinate in image.coords.variables.items():
        if "GeoTransform" in coordinate.attrs:
            coordinate = _with_geotransform(coordinate, image, dims, matrix)
        if not set(dims) & set(coordinate.dims):
            coords[name] = coordinate
        elif matrix is not None and coordinate.ndim == 1 and coordinate.dtype.kind in "iuf":
            axis = dims.index(coordinate.dims[0])
            if matrix[axis, axis] and not matrix[axis, 1 - axis] and coordinate.size > 1:
                positions = matrix[axis, axis] * np.arange(shape[step.axes[axis]]) + matrix[axis, 2]
                attrs = _without(coordinate.attrs, "bounds", "actual_range", "resolution")
                coords[name] = coordinate.dims, _at(coordinate.values, positions), attrs
    nothing = np.broadcast_to(np.zeros((), image.dtype), shape)
    attrs = _without(image.attrs, "transform", "res", "GeoTransform")
    result = type(image)(nothing, coords, image.dims, image.name, attrs)
    result.encoding = image.encoding
    copy_spatial_dims(image, result)
    return result


def _at(labels: NDArray[Any], positions: NDArray[Any]) -> NDArray[Any]:
    """Interpolate labels linearly. Beyond their ends, they go on at their mean step."""
    labels, last = labels.astype(np.float64), len(labels) - 1
    beyond = (positions - np.clip(positions, 0, last)) * (labels[-1] - labels[0]) / last
    return np.asarray(np.interp(positions, np.arange(len(labels)), labels) + beyond)


def _with_geotransform(
    mapping: Any, image: Any, dims: tuple[Any, ...], matrix: NDArray[Any] | None
) -> Any:
    """Return a grid mapping with the geotransform of the result, or with none."""
    if not set(dims) & set(spatial := spatial_dims(image) or dims):
        return mapping
    text, mapping = mapping.attrs["GeoTransform"], mapping.copy()
    mapping.attrs = _without(mapping.attrs, "GeoTransform")
    if matrix is None or dims != spatial:
        return mapping
    transform = np.array(text.split(), np.float64).reshape(2, 3)[:, [1, 2, 0]]
    # Slicing leaves the attribute as it was, so coordinates overrule it, as they do in rioxarray.
    for row, dim in enumerate(dims[::-1]):
        if dim in image.coords and image.sizes[dim] > 1 and not transform[row, 1 - row]:
            first, last = map(float, image[dim].values[[0, -1]])
            step = (last - first) / (image.sizes[dim] - 1)
            transform[row, [row, 2]] = step, first - step / 2
    moved = (transform @ in_gdal_pixels(matrix))[:, [2, 0, 1]]
    mapping.attrs["GeoTransform"] = " ".join(map(repr, moved.ravel().tolist()))
    return mapping


def _without(attrs: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in attrs.items() if name not in names}
