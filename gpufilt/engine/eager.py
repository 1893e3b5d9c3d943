"""Runs steps on an array that is in memory, on the host or on a GPU."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..backends import dispatch
from ..backends.compiled import recording
from ..core.dtypes import Types, unstorable_missing
from ..core.image import Array, DType, Source, Target
from . import containers, reductions, transfers
from .containers import UnwrappedArray
from .execution import execute
from .operation import Region
from .options import CallOptions
from .reductions import Partials
from .step import Steps, Targets, may_add_missing, result_shape

_BOOL = np.dtype(bool)


def on_device(device: int | None, options: CallOptions) -> Any:
    """Return a context that makes `device` current, for `filter_array` and `reduce_array`."""
    if device is None:
        return nullcontext()
    return dispatch.backend_for_device(options.backend, device).active()


def filter_array(
    steps: Steps,
    unwrapped: UnwrappedArray,
    options: CallOptions,
    keeps_mask: bool,
    into: Sequence[Array] | None = None,
) -> Targets:
    """Run the steps, and return the results in new arrays or in the arrays `into`.

    With `keeps_mask`, each result has a nodata mask.
    """
    types = options.types(steps, unwrapped.pixels.dtype)
    if types.result == _BOOL:
        return (_filter_to_booleans(steps, unwrapped, options, keeps_mask, into),)
    source = _make_source(unwrapped, types, options)
    if into is not None:
        steps, source = _copy_overlapping_inputs(into, steps, source)
    if unwrapped.device is None:
        backend = dispatch.backend_for_host(options.backend, source.pixels.size)
    else:
        backend = dispatch.backend_for_device(options.backend, unwrapped.device)
    allocator = np if unwrapped.device is None else backend
    targets = new_targets(steps, source, types, keeps_mask, into, allocator)
    if source.pixels.size:
        run = transfers.filter_image if unwrapped.device is None else execute
        run(backend, steps, source, targets)
    check_storable(targets)
    for array, target in zip(into or (), targets, strict=False):
        if array is not target.pixels:
            array[...] = target.pixels
    return targets


def _filter_to_booleans(
    steps: Steps,
    unwrapped: UnwrappedArray,
    options: CallOptions,
    keeps_mask: bool,
    into: Sequence[Array] | None,
) -> Target:
    """Run the steps, and return True where their one result is not 0."""
    types = options.types(steps, unwrapped.pixels.dtype)
    # In integers, a result of 0 would move away from a nodata value of 0.
    options = options._replace(dtype=None if options.nodata is None else types.work_dtype)
    needs_mask = keeps_mask or _may_miss_pixels(steps, _make_source(unwrapped, types, options))
    ((numbers, _, missing),) = filter_array(steps, unwrapped, options, needs_mask)
    if missing is not None and not keeps_mask and missing.any():
        raise unstorable_missing(_BOOL)
    truth = containers.namespace(numbers).not_equal(numbers, 0, into[0] if into else None)
    if keeps_mask and missing is not None:
        truth &= ~missing
    return Target(truth, None, missing if keeps_mask else None)


def reduce_array(
    steps: Steps, unwrapped: UnwrappedArray, options: CallOptions, core: Region
) -> Partials:
    """Return the partial statistics of `core` for one pass of the last step's reductions."""
    source = _make_source(unwrapped, options.types(steps, unwrapped.pixels.dtype), options)
    if unwrapped.device is None:
        backend = dispatch.backend_for_host(options.backend, unwrapped.pixels.size)
        return transfers.reduce_image(backend, steps, source, core)
    backend = dispatch.backend_for_device(options.backend, unwrapped.device)
    return reductions.reduce_window(backend, steps, source, core)


def new_targets(
    steps: Steps,
    source: Source,
    types: Types,
    keeps_mask: bool,
    into: Sequence[Array] | None = None,
    allocator: Any = np,
) -> Targets:
    """Return a target for each result, using the arrays `into` where kernels can write to them.

    `allocator` is NumPy for an image on the host, and the backend for one on a GPU.
    """
    shape = result_shape(steps, source.pixels.shape)
    mask_shape: tuple[int, ...] | None = shape if keeps_mask else None
    lacks_nodata = types.result.kind in "iu" and types.result_nodata is None
    if not keeps_mask and lacks_nodata and _may_miss_pixels(steps, source):
        mask_shape = ()  # a single flag, set if the result has a missing pixel it cannot mark
    zeros = _noted_zeros if allocator is np and mask_shape == () else allocator.zeros
    return tuple(
        Target(
            given
            if given is not None and containers.is_plain(given)
            else allocator.empty(shape, types.result),
            types.result_nodata,
            None if mask_shape is None else zeros(mask_shape, _BOOL),
        )
        for given in into or [None] * len(steps[-1].results)
    )


def _noted_zeros(shape: tuple[int, ...], dtype: DType) -> Array:
    """Allocate a flag on the host, as a replay then does too."""
    return recording.allocated(np.zeros(shape, dtype), np.zeros)


def _may_miss_pixels(steps: Steps, source: Source) -> bool:
    return source.may_have_missing or may_add_missing(steps, source.pixels.shape)


def check_storable(targets: Targets) -> None:
    """Raise if a result has missing pixels but no NaN, nodata value or mask to mark them with."""
    for target in targets:
        if target.nodata_mask is not None and target.nodata_mask.ndim == 0:
            recording.expect(recording.Expected(target.nodata_mask, bool, False))
            if target.nodata_mask:
                raise unstorable_missing(target.pixels.dtype)


def check_marked(target: Target) -> None:
    """Raise if a result has missing pixels that only its mask marks."""
    needs_mask = target.pixels.dtype.kind in "biu" and target.nodata is None
    if needs_mask and target.nodata_mask is not None and target.nodata_mask.any():
        raise unstorable_missing(target.pixels.dtype)


def _make_source(unwrapped: UnwrappedArray, types: Types, options: CallOptions) -> Source:
    pixels, mask = containers.readable(unwrapped.pixels), unwrapped.mask
    if options.validity is not None:
        invalid = options.validity.missing_in(unwrapped.pixels)
        mask = invalid if mask is None else mask | invalid
    return Source(pixels, types.work_dtype, nodata=types.missing, nodata_mask=mask)


def _copy_overlapping_inputs(
    into: Sequence[Array], steps: Steps, source: Source
) -> tuple[Steps, Source]:
    """Return the steps and the source, with a copy of each input that overlaps `into`."""

    def copy_if_overlapping(image: Any) -> Any:
        is_overwritten = any(containers.may_overlap(image, array) for array in into)
        return image.copy() if is_overwritten else image

    if (pixels := copy_if_overlapping(source.pixels)) is not source.pixels:
        source = source._replace(pixels=pixels)
    if any(step.aux_inputs for step in steps):
        steps = tuple(
            step._replace(
                aux_inputs={name: copy_if_overlapping(it) for name, it in step.aux_inputs.items()}
            )
            for step in steps
        )
    return steps, source
