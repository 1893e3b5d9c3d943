"""Runs steps on an array that is in memory, on the host or on a GPU."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..backends import dispatch
from ..core.dtypes import Types, unstorable_missing
from ..core.image import Array, Source, Target
from . import containers, reductions, transfers
from .containers import UnwrappedArray
from .execution import Targets, execute
from .operation import Region
from .options import CallOptions
from .reductions import Partials
from .step import Steps, result_shape

_BOOL = np.dtype(bool)


def on_device(device: int | None, options: CallOptions) -> Any:
    """The context for `filter_array` and `reduce_array`."""
    if device is None:
        return nullcontext()
    return dispatch.backend_for_device(options.backend, device).active()


def filter_array(
    steps: Steps,
    array_parts: UnwrappedArray,
    options: CallOptions,
    keeps_mask: bool,
    into: Sequence[Array] | None = None,
) -> Targets:
    """The results, in new arrays or in `into`. They have masks if `keeps_mask`."""
    types = options.types(steps, array_parts.pixels.dtype)
    source = _source(array_parts, types)
    if into is not None:
        steps, source = _clear_of(into, steps, source)
    if array_parts.device is None:
        backend = dispatch.backend_for_host(options.backend, source.pixels.size)
    else:
        backend = dispatch.backend_for_device(options.backend, array_parts.device)
    allocator = np if array_parts.device is None else backend
    targets = new_targets(steps, source, types, keeps_mask, into, allocator)
    if source.pixels.size:
        run = transfers.filter_image if array_parts.device is None else execute
        run(backend, steps, source, targets)
    check_storable(targets)
    for array, target in zip(into or (), targets, strict=False):
        if array is not target.pixels:
            array[...] = target.pixels
    return targets


def reduce_array(
    steps: Steps, array_parts: UnwrappedArray, options: CallOptions, core: Region
) -> Partials:
    source = _source(array_parts, options.types(steps, array_parts.pixels.dtype))
    if array_parts.device is None:
        backend = dispatch.backend_for_host(options.backend, array_parts.pixels.size)
        return transfers.measure(backend, steps, source, core)
    backend = dispatch.backend_for_device(options.backend, array_parts.device)
    return reductions.reduce_window(backend, steps, source, core)


def new_targets(
    steps: Steps,
    source: Source,
    types: Types,
    keeps_mask: bool,
    into: Sequence[Array] | None = None,
    allocator: Any = np,
) -> Targets:
    """`allocator` is NumPy for a host image, and the backend for one on a GPU."""
    shape = result_shape(steps, source.pixels.shape)
    mask_shape: tuple[int, ...] | None = shape if keeps_mask else None
    if not keeps_mask and types.result.kind in "iu" and types.result_nodata is None:
        adds_missing = any(step.operation.nodata_effect not in ("kept", "filled") for step in steps)
        if source.may_have_missing or adds_missing:
            mask_shape = ()  # a flag, which tells of a hole that the result has no way to show
    return tuple(
        Target(
            given
            if given is not None and containers.is_plain(given)
            else allocator.empty(shape, types.result),
            types.result_nodata,
            None if mask_shape is None else allocator.zeros(mask_shape, _BOOL),
        )
        for given in into or [None] * len(steps[-1].results)
    )


def check_storable(targets: Targets) -> None:
    for target in targets:
        if target.nodata_mask is not None and target.nodata_mask.ndim == 0 and target.nodata_mask:
            raise unstorable_missing(target.pixels.dtype)


def _source(array_parts: UnwrappedArray, types: Types) -> Source:
    pixels = containers.readable(array_parts.pixels)
    return Source(pixels, types.work_dtype, nodata=types.missing, nodata_mask=array_parts.mask)


def _clear_of(into: Sequence[Array], steps: Steps, source: Source) -> tuple[Steps, Source]:
    """With a copy of each input that the results would overwrite."""

    def clear(image: Any) -> Any:
        is_overwritten = any(containers.may_overlap(image, array) for array in into)
        return image.copy() if is_overwritten else image

    if (pixels := clear(source.pixels)) is not source.pixels:
        source = source._replace(pixels=pixels)
    if any(step.aux_inputs for step in steps):
        steps = tuple(
            step._replace(aux_inputs={name: clear(it) for name, it in step.aux_inputs.items()})
            for step in steps
        )
    return steps, source
