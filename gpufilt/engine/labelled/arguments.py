"""Takes the values out of labelled arguments: further images, lists of them, and masks."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from ...core.optional import is_instance, is_labelled, to_host
from ..step import Dims, Step
from . import dimensions, missing
from .alignment import aligned


def has_labels(value: Any) -> bool:
    """Return whether a value is one of xarray's, or a list that holds one."""
    return any(map(is_labelled, value)) if isinstance(value, list | tuple) else is_labelled(value)


def values_of(
    value: Any,
    name: str,
    image: Any = None,
    filtered: Collection[Hashable] = (),
    is_paired: bool = False,
) -> Any:
    """Return the values of a DataArray or of a list of them, with NaN for the missing ones.

    They are `aligned` to the image, if one is given. Any other value is returned as it is.
    """
    if not has_labels(value):
        return value
    if is_instance(value, "xarray", "Dataset"):
        raise TypeError(f"{name} is a Dataset; give one of its variables")
    if is_labelled(value):
        own = value if image is None else aligned(value, image, name, filtered, is_paired=is_paired)
        return missing.masked_data(own)

    like = next(filter(is_labelled, value)) if image is None else image
    layers = []
    for layer in value:
        if is_instance(layer, "xarray", "DataArray") and set(layer.dims) <= set(like.dims):
            dims = [dim for dim in like.dims if dim in layer.dims]
            if image is not None:
                layer = aligned(layer, image, name, filtered, is_paired=is_paired)
                layer = layer.squeeze([dim for dim in image.dims if dim not in dims])
            layer = layer.transpose(*dims)
        layers.append(values_of(layer, name))
    return layers


def on_one_grid(images: Mapping[str, Any]) -> dict[str, Any]:
    """Return the images' values. DataArrays get y and x last, and are aligned to the first."""
    first, plain = None, {}
    for name, image in images.items():
        if first is None and is_instance(image, "xarray", "DataArray"):
            first = image = dimensions.in_standard_order(image)
        plain[name] = values_of(image, name, first, () if first is None else first.dims)
    return plain


def for_raster(step: Step) -> Step:
    """Return the step with the values of its aux inputs, with y and x last as in a raster."""
    plain = {name: on_one_grid({name: it})[name] for name, it in step.aux_inputs.items()}
    return step._replace(aux_inputs=plain)


def as_mask(mask: Any, dims: Dims) -> Any:
    """Return a DataArray of weights as a masked array, with its axes in the order of `dims`."""
    if not is_instance(mask, "xarray", "DataArray"):
        return mask
    if dims == ():
        mask = dimensions.in_standard_order(mask)
    elif dims is not None and set(dims) == set(mask.dims):
        mask = mask.transpose(*dims)
    values = to_host(missing.pixels_of(mask))
    return np.ma.array(values, mask=missing.validity_of(mask).missing_in(values))
