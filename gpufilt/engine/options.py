"""The options that every call takes, and the checks of steps against an image's shape."""

from typing import Any, NamedTuple

import numpy as np

from ..core.classes import is_boolean, resolve_boolean_types, resolve_class_types
from ..core.dtypes import Types, resolve_types
from ..core.image import DType
from ..core.validity import Validity
from .containers import as_array, with_new_axes
from .step import Step, Steps, class_count


class CallOptions(NamedTuple):
    """The keywords that say how a call reads and writes pixels, and where it runs."""

    nodata: Any = None
    dtype: Any = None
    out_nodata: Any = None
    backend: str | None = None
    validity: Validity | None = None
    """What a DataArray declares as missing, besides `nodata`."""

    def types(self, steps: Steps, stored: DType) -> Types:
        """Return the types and nodata values for running `steps` on an image of type `stored`."""
        if stored.kind == "c" and not all(step.operation.is_linear for step in steps):
            raise TypeError(
                f"image has dtype {stored}, but only linear operators take complex values; "
                "filter the magnitude instead"
            )
        dtype, classes = self.dtype, class_count(steps)
        if is_boolean(dtype) and (classes == 2 or (not classes and steps[-1].operation.keeps_type)):
            return resolve_boolean_types(stored, self.nodata, self.out_nodata)
        # Results share one nodata value, and measurements beside a class map get none unasked.
        has_nodata = self.nodata is not None or self.out_nodata is not None
        if classes and (has_nodata or len(steps[-1].results) == 1):
            return resolve_class_types(stored, self.nodata, dtype, self.out_nodata, classes)
        if dtype is None and stored.kind in "biu" and all(s.operation.keeps_type for s in steps):
            dtype = np.uint8 if stored.kind == "b" else stored
        return resolve_types(stored, self.nodata, dtype, self.out_nodata)


def bind_to_shape(steps: Steps, shape: tuple[int, ...]) -> Steps:
    """Validate the steps for an image of this shape, and give each aux input all of its axes."""
    ndim, bound = len(shape), []
    for step in steps:
        if step.dims:
            raise TypeError(f"axes={step.dims} has names, which need an xarray image; give numbers")
        if min(step.axes) < -ndim or max(step.axes) >= ndim:
            advice = "; for a signal, give axes=-1" if ndim == 1 else ""
            raise ValueError(f"axes={step.axes} does not fit an image of shape {shape}{advice}")
        if len({axis % ndim for axis in step.axes}) < len(step.axes):
            raise ValueError(f"axes={step.axes} names an axis twice")
        band = step.band_axis(ndim)
        if step.operation.bands == "pooled" and band is not None and not shape[band]:
            raise ValueError(f"an image of shape {shape} has no bands to pool")
        if step.operation.couples_time and (band is None or shape[band] == 1):
            raise ValueError(
                f"an image of shape {shape} is a single frame, which shows no motion; stack the "
                "frames along an axis, or give their files to `gpufilt flow --sequence`"
            )
        if step.changes_grid and not all(shape[axis] for axis in step.axes):
            raise ValueError(f"an image of shape {shape} has no pixels to fill another shape with")
        if step.aux_inputs:
            pairs = step.aux_inputs.items()
            step = step._replace(
                aux_inputs={n: _bind_aux_input(n, it, step, shape) for n, it in pairs}
            )
        bound.append(step)
        shape = step.result_shape(shape)
    return tuple(bound)


def _bind_aux_input(name: str, image: Any, step: Step, shape: tuple[int, ...]) -> Any:
    """Validate an aux input, and insert length-1 axes so that it broadcasts to `shape`."""
    image, shape = as_array(image), step.result_grid(shape)
    given, ndim = image.shape, len(shape)
    if image.dtype.kind not in "biuf":
        raise TypeError(f"{name} has dtype {image.dtype}; it must hold real numbers")
    if len(given) == len(step.axes) < ndim:  # one image for all bands, wherever their axis is
        image = with_new_axes(image, set(range(ndim)) - {axis % ndim for axis in step.axes})
    elif len(given) < ndim:
        image = with_new_axes(image, set(range(ndim - len(given))))
    sizes = zip(image.shape, shape, strict=False)
    if len(given) > ndim or any(own not in (1, size) for own, size in sizes):
        what = "a result" if step.changes_grid else "an image"
        raise ValueError(f"{name} has shape {given}, which does not fit {what} of shape {shape}")
    return image
