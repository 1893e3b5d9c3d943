"""Runs steps on an array without labels: lazily, window by window, or at once."""

from typing import Any

import numpy as np

from ..core import pytorch
from ..core.optional import is_instance, is_masked, with_masks
from . import containers, dlpack, eager
from .containers import UnwrappedArray
from .options import CallOptions, bind_to_shape
from .step import Steps, pooled_axes, result_shape
from .stored import StoredArray, is_on_disk, is_stored


def run(steps: Steps, image: Any, options: CallOptions, outs: list[Any] | None) -> list[Any]:
    """Run the steps, and return `outs`, or else results in the image's kind of container."""
    if outs is None and all(map(_is_plain, (image, *_aux_inputs(steps)))):
        return _run_plain(steps, image, options)
    if not is_instance(image, "dask.array", "Array"):
        with dlpack.borrowing():
            return _run_now(steps, with_masks(image), options, outs)
    if outs is not None:
        raise ValueError("out cannot be used with a Dask array; use dask.array.store")
    from .chunked import lazy

    results = lazy.filter_lazily(bind_to_shape(steps, image.shape), image, options)
    pooled = pooled_axes(steps, image.ndim)
    return [_drop_axes(pooled, result) if pooled else result for result in results]


def _aux_inputs(steps: Steps) -> list[Any]:
    return [image for step in steps for image in step.aux_inputs.values()]


def _is_plain(image: Any) -> bool:
    return type(image) is np.ndarray and not is_on_disk(image)


def _run_plain(steps: Steps, image: Any, options: CallOptions) -> list[Any]:
    """Do as `_run_now` does for NumPy arrays in memory, with less overhead for small ones."""
    steps = bind_to_shape(steps, image.shape)
    targets = eager.filter_array(steps, UnwrappedArray(image), options, keeps_mask=False)
    pooled = pooled_axes(steps, image.ndim)
    return [_drop_axes(pooled, it.pixels) if pooled else it.pixels for it in targets]


def _run_now(steps: Steps, image: Any, options: CallOptions, outs: list[Any] | None) -> list[Any]:
    unwrapped = _unwrap(image)
    steps = bind_to_shape(steps, unwrapped.pixels.shape)
    pooled = pooled_axes(steps, unwrapped.pixels.ndim)
    into = None
    if outs is not None:
        into = _validate_outs(outs, steps, unwrapped, options)
        options = options._replace(dtype=into[0].dtype)
    keeps_mask = any(map(is_masked, outs or [image]))
    filter_array = eager.filter_array
    arrays = (unwrapped.pixels, *_aux_inputs(steps), *(into or ()))
    if unwrapped.device is None and any(map(is_on_disk, arrays)):
        from .chunked import on_disk

        filter_array = on_disk.filter_array
    with eager.on_device(unwrapped.device, options):
        targets = filter_array(steps, unwrapped, options, keeps_mask, into)
        if outs is None:
            if pooled:
                targets = tuple(t.viewed(lambda array: _drop_axes(pooled, array)) for t in targets)
            return [containers.wrap_like(image, target, steps) for target in targets]
    for out, target in zip(outs, targets, strict=True):
        if is_masked(out):
            out.mask = _drop_axes(pooled, target.nodata_mask)
        elif keeps_mask:
            eager.check_marked(target)
    return outs


def _unwrap(image: Any) -> UnwrappedArray:
    """Unwrap an array, but leave one that is on disk there."""
    if type(image) is not np.ndarray and is_stored(image):
        return UnwrappedArray(StoredArray.of(image))
    return containers.unwrap(image)


def _drop_axes(axes: set[int], array: Any) -> Any:
    """Return a view of the array without these axes, each of which has length 1."""
    return array[tuple(0 if axis in axes else slice(None) for axis in range(array.ndim))]


def _validate_outs(
    outs: list[Any], steps: Steps, unwrapped: UnwrappedArray, options: CallOptions
) -> list[Any]:
    """Validate `out`, and return its arrays with a length-1 axis where bands are pooled."""
    shape = result_shape(steps, unwrapped.pixels.shape)
    if pooled := pooled_axes(steps, len(shape)):
        shape = tuple(size for axis, size in enumerate(shape) if axis not in pooled)
    arrays: list[Any] = []
    for out in outs:
        if not hasattr(out, "__dlpack__") and not is_stored(out):
            raise TypeError(
                f"out is a {type(out).__name__}; it must be an array in memory or on disk"
            )
        array, _, device = _unwrap(pytorch.for_writing(out))
        if array.shape != shape:
            raise ValueError(f"out has shape {array.shape}, but the result has {shape}")
        if device != unwrapped.device:
            raise ValueError(
                f"out is on {_place_name(device)}, but image on {_place_name(unwrapped.device)}"
            )
        if device is None and not _is_writeable(array):
            raise ValueError("out is read-only")
        wanted = arrays[0].dtype if arrays else options.dtype
        if wanted is not None and np.dtype(wanted) != array.dtype:
            raise ValueError(f"out has dtype {array.dtype}, but the result has {np.dtype(wanted)}")
        arrays.append(containers.with_new_axes(array, pooled) if pooled else array)
    return arrays


def _is_writeable(array: Any) -> bool:
    return bool(array.is_writeable if isinstance(array, StoredArray) else array.flags.writeable)


def _place_name(device: int | None) -> str:
    return "the host" if device is None else f"GPU {device}"
