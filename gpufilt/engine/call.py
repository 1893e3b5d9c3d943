"""The engine's entry points, which take an image in any supported container."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..backends import dispatch
from ..backends.base import Backend
from ..core import optional
from ..core.dtypes import FLOAT64, resolve_types
from ..core.image import Source
from ..core.optional import is_instance
from . import containers, dlpack, eager, xarray
from .containers import UnwrappedArray
from .operation import offset_gain
from .options import CallOptions, bind_to_shape
from .replay import replay_or_plan
from .step import Steps, calibrate, pooled_axes


def call(steps: Steps, image: Any, options: CallOptions, out: Any) -> Any:
    """Run the steps on an image, and return the result in the same kind of container.

    Several results come as the last operation's named tuple. `out` is None, an array, or a tuple
    with one array for each result.
    """
    outs = None if out is None else _split_out(out, len(steps[-1].results))
    if options.nodata is not None:
        steps = tuple(step._replace(aux_nodata=options.nodata) for step in steps)
    if is_instance(image, "xarray", "DataArray"):
        results = _run_on_labelled(steps, image, options, outs)
    else:
        planned = partial(_run_on_array, steps, image, options, outs)
        results = replay_or_plan(steps, image, options, outs, planned)
    return results[0] if len(results) == 1 else steps[-1].operation.result_type(*results)


@contextmanager
def on_backend(
    images: Mapping[str, Any], nodata: Any, backend: str | None
) -> Iterator[tuple[Backend, list[Source]]]:
    """Yield a backend, and the named images in its memory with float64 as their working type.

    This is the way in for a function whose result is not an image of the input's shape.
    """
    with dlpack.borrowing():
        sources, devices = zip(
            *(_load_source(it, name, nodata) for name, it in images.items()), strict=True
        )
        if len(set(devices)) > 1:
            raise ValueError(f"{' and '.join(images)} must both be on the host, or on the same GPU")
        if devices[0] is None:
            chosen = dispatch.backend_for_host(backend, sources[0].pixels.size)
        else:
            chosen = dispatch.backend_for_device(backend, devices[0])
        with chosen.active():
            yield chosen, [it.viewed(chosen.upload) if devices[0] is None else it for it in sources]


def _load_source(image: Any, name: str, nodata: Any) -> tuple[Source, int | None]:
    """Load all of an image into memory. Return it, and the number of its GPU or None."""
    if is_instance(image, "xarray", "DataArray"):
        image = xarray.masked_data(image)
    if is_instance(image, "dask.array", "Array"):
        image = image.compute()
    pixels, mask, device = containers.unwrap(image)
    if pixels.dtype.kind not in "biuf":
        raise TypeError(f"{name} has dtype {pixels.dtype}; it must hold real numbers")
    missing = resolve_types(pixels.dtype, nodata, None, None).missing
    return Source(containers.readable(pixels), FLOAT64, nodata=missing, nodata_mask=mask), device


def _run_on_labelled(
    steps: Steps, image: Any, options: CallOptions, outs: list[Any] | None
) -> list[Any]:
    """Run the steps on a DataArray's values, and give the results its labels."""
    if options.nodata is None:
        options = options._replace(nodata=xarray.declared_nodata(image))
    if any(step.operation.needs_calibration for step in steps):
        steps = calibrate(steps, *xarray.declared_calibrations(image), image.ndim)
    results = _run_on_array(steps, image.data, options, outs)
    if outs is not None:
        return results
    nodata = options.types(steps, image.dtype).result_nodata
    like = image.isel({image.dims[axis]: 0 for axis in pooled_axes(steps, image.ndim)}, drop=True)
    earlier = [step.results[0] for step in steps[:-1]]
    return [
        xarray.labelled_like(like, data, nodata, offset_gain([*earlier, result]))
        for data, result in zip(results, steps[-1].results, strict=True)
    ]


def _run_on_array(
    steps: Steps, image: Any, options: CallOptions, outs: list[Any] | None
) -> list[Any]:
    """Run the steps on an unlabelled array: lazily if it is Dask's, and otherwise at once."""
    if is_instance(image, "dask.array", "Array"):
        if outs is not None:
            raise ValueError("out cannot be used with a Dask array; use dask.array.store")
        from . import lazy

        results = lazy.filter_lazily(bind_to_shape(steps, image.shape), image, options)
        return [_drop_axes(pooled_axes(steps, image.ndim), result) for result in results]
    with dlpack.borrowing():
        return _run_in_memory(steps, image, options, outs)


def _run_in_memory(
    steps: Steps, image: Any, options: CallOptions, outs: list[Any] | None
) -> list[Any]:
    unwrapped = containers.unwrap(image)
    steps = bind_to_shape(steps, unwrapped.pixels.shape)
    pooled = pooled_axes(steps, unwrapped.pixels.ndim)
    into = None
    if outs is not None:
        into = _validate_outs(outs, unwrapped, options, pooled)
        options = CallOptions(options.nodata, into[0].dtype, options.out_nodata, options.backend)
    keeps_mask = any(map(optional.is_masked, outs or [image]))
    with eager.on_device(unwrapped.device, options):
        targets = eager.filter_array(steps, unwrapped, options, keeps_mask, into)
        if pooled:
            targets = tuple(t.viewed(lambda array: _drop_axes(pooled, array)) for t in targets)
        if outs is None:
            return [containers.wrap_like(image, *target) for target in targets]
    for out, target in zip(outs, targets, strict=True):
        if optional.is_masked(out):
            out.mask = target.nodata_mask
    return outs


def _drop_axes(axes: set[int], array: Any) -> Any:
    """Return a view of the array without these axes, each of which has length 1."""
    return array[tuple(0 if axis in axes else slice(None) for axis in range(array.ndim))]


def _split_out(out: Any, count: int) -> list[Any]:
    if count == 1:
        return [out]
    if not isinstance(out, tuple | list) or len(out) != count:
        raise TypeError(f"out must be a tuple of {count} arrays, one for each result")
    return list(out)


def _validate_outs(
    outs: list[Any], unwrapped: UnwrappedArray, options: CallOptions, pooled: set[int]
) -> list[Any]:
    """Validate `out`, and return its arrays with a length-1 axis where bands are pooled."""
    shape = unwrapped.pixels.shape
    if pooled:
        shape = tuple(size for axis, size in enumerate(shape) if axis not in pooled)
    arrays: list[Any] = []
    for out in outs:
        out = out.data if is_instance(out, "xarray", "DataArray") else out
        if not hasattr(out, "__dlpack__"):
            raise TypeError(f"out is a {type(out).__name__}; it must be an array in memory")
        array, _, device = containers.unwrap(out)
        if array.shape != shape:
            raise ValueError(f"out has shape {array.shape}, but the result has {shape}")
        if device != unwrapped.device:
            raise ValueError(
                f"out is on {_place_name(device)}, but image on {_place_name(unwrapped.device)}"
            )
        if device is None and not array.flags.writeable:
            raise ValueError("out is read-only")
        wanted = arrays[0].dtype if arrays else options.dtype
        if wanted is not None and np.dtype(wanted) != array.dtype:
            raise ValueError(f"out has dtype {array.dtype}, but the result has {np.dtype(wanted)}")
        if pooled:
            axes = range(unwrapped.pixels.ndim)
            array = array[tuple(None if axis in pooled else slice(None) for axis in axes)]
        arrays.append(array)
    return arrays


def _place_name(device: int | None) -> str:
    return "the host" if device is None else f"GPU {device}"


def warn_if_picture(image: Any) -> None:
    """Warn if an image seems to have its colours last, so that the default axes would mix them."""
    shape: Any = getattr(image, "shape", ())
    if len(shape) >= 3 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4:
        warnings.warn(
            f"image has shape {tuple(shape)}, like a picture with its colours last, but the last "
            f"two axes are filtered as (y, x). Give axes={len(shape) - 3, len(shape) - 2} for a "
            "picture, or axes=(-2, -1) to say that this is meant",
            stacklevel=3,
        )
