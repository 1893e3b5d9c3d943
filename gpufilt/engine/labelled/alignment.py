"""Matches a second DataArray to the image, by its dimensions and coordinates."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .dimensions import spatial_dims

# Two tools that compute the coordinates of one grid round them differently.
_TOLERANCE_IN_PIXELS = 0.01


def aligned(
    other: Any,
    image: Any,
    name: str,
    filtered: Collection[Hashable],
    *,
    is_paired: bool = False,
    must_be_view: bool = False,
) -> Any:
    """Return `other` with the dimensions of `image` and its order of labels, or raise.

    A dimension that `other` lacks gets length 1. If the two have no dimension in common, `other` is
    returned as it is. With `is_paired`, it is another acquisition, so that beyond the `filtered`
    dimensions it may have labels of its own. Otherwise it may have more labels than the image,
    unless it `must_be_view`.
    """
    own, wanted = spatial_dims(other), spatial_dims(image)
    if own and wanted and own != wanted and not set(own) & set(image.dims):
        other = other.reset_coords(drop=True).rename(dict(zip(own, wanted, strict=True)))
    if not set(other.dims) & set(image.dims):
        return other
    foreign = [dim for dim in other.dims if dim not in image.dims]
    if any(other.sizes[dim] != 1 for dim in foreign):
        raise ValueError(
            f"{name} has the dimensions {other.dims}, but the image has {image.dims}; "
            "rename them, or give its .data to match the two by position"
        )
    other = other.squeeze(foreign, drop=True) if foreign else other

    for dim in other.dims:
        if dim not in other.indexes or dim not in image.indexes:
            continue
        found = _positions(other.indexes[dim], image.indexes[dim])
        serves_all = other.sizes[dim] == 1 and not must_be_view
        if found is None and dim not in filtered and (is_paired or serves_all):
            continue
        index = None if found is None else _as_slice(found)
        is_whole = index is not None and other.sizes[dim] == image.sizes[dim]
        if found is None or (must_be_view and not is_whole):
            raise ValueError(
                f"{name} and the image differ in their coordinate {dim!r}; put both on one grid, "
                f"or give {name}'s .data to match the two by position"
            )
        other = other.isel({dim: found if index is None else index})
    lacking = [dim for dim in image.dims if dim not in other.dims]
    if lacking:
        other = other.drop_vars(lacking, errors="ignore")
        other = _with_new_dims(other, lacking)
    return other.transpose(*image.dims)


def _with_new_dims(other: Any, dims: list[Hashable]) -> Any:
    """Add dimensions of length 1. `expand_dims` would make the values read-only."""
    data = other.data[(None,) * len(dims)]
    expanded = type(other)(data, other.coords, (*dims, *other.dims), attrs=other.attrs)
    expanded.encoding = other.encoding
    return expanded


def _positions(labels: Any, wanted: Any) -> NDArray[np.intp] | None:
    """Return where each of the wanted labels is among `labels`, or None if one is not there."""
    if labels.equals(wanted):
        return np.arange(len(wanted))
    if not labels.is_unique:
        return None
    kinds = {labels.dtype.kind, wanted.dtype.kind}
    if "f" in kinds and kinds <= set("fiu") and len(labels) > 1:
        order = labels.argsort()
        ascending = labels[order].astype(float)
        step = np.diff(ascending).min()
        rounding = max(np.spacing(abs(it.to_numpy()).max(initial=0)) for it in (labels, wanted))
        tolerance = min(max(_TOLERANCE_IN_PIXELS * step, rounding), step / 4)
        found = ascending.get_indexer(wanted.astype(float), "nearest", tolerance=tolerance)
        return None if (found < 0).any() else np.asarray(order[found])
    found = labels.get_indexer(wanted)
    return None if (found < 0).any() else np.asarray(found)


def _as_slice(positions: NDArray[np.intp]) -> slice | None:
    """Return the slice that picks these positions, which needs no copy, or None if none does."""
    if not len(positions):
        return slice(0, 0)
    first, last = int(positions[0]), int(positions[-1])
    step = 1 if last >= first else -1
    if not np.array_equal(positions, np.arange(first, last + step, step)):
        return None
    return slice(first, None if last + step < 0 else last + step, step)
