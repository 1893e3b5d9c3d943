"""Runs steps window by window, where the image, an aux input or `out` is an array on disk."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...backends import dispatch
from ...core.cancellation import raise_if_cancelled
from ...core.image import Array, Target
from ...core.optional import is_instance
from .. import containers, eager, reductions, windows
from ..containers import UnwrappedArray
from ..execution import Targets
from ..operation import Region
from ..options import CallOptions
from ..reductions import Partials
from ..step import Steps, reach_of, result_shape, within
from ..stored import StoredArray, may_share_storage
from ..windows import Window

# A window takes a small share of the array. Larger ones decode fewer blocks twice for their halos.
_WINDOWS_PER_ARRAY = 32
_MIN_PIXELS, _MAX_PIXELS = 1 << 18, 1 << 24
_MIN_HALOS = 8


def filter_array(
    steps: Steps,
    unwrapped: UnwrappedArray,
    options: CallOptions,
    keeps_mask: bool,
    into: Sequence[Array] | None = None,
) -> Targets:
    """Do as `eager.filter_array` does, with one window in memory at a time."""
    whole, dtype = unwrapped.pixels.shape, unwrapped.pixels.dtype
    types, shape = options.types(steps, dtype), result_shape(steps, whole)
    arrays = into or [np.empty(shape, types.result) for _ in steps[-1].results]
    masks = [np.zeros(shape, bool) if keeps_mask else None for _ in arrays]
    backend = dispatch.backend_for_host(options.backend, math.prod(whole))
    options = options._replace(backend=backend.name)  # a window might be too small for a GPU
    cores = _cores(steps, unwrapped, arrays, backend.device is not None) if all(whole) else []

    def read(steps: Steps) -> Iterator[tuple[Window, Steps, UnwrappedArray]]:
        reach = reach_of(steps, len(whole))
        for core in cores:
            raise_if_cancelled()
            window = Window.around(core, whole, reach)
            mask = None if unwrapped.mask is None else window.read(unwrapped.mask)
            yield window, within(steps, window), UnwrappedArray(window.read(unwrapped.pixels), mask)

    def run_pass(first: Steps) -> Partials:
        reading = options._replace(dtype=types.work_dtype, out_nodata=None)
        return reductions.merge_partials(
            reductions.to_image_coordinates(
                eager.reduce_array(own, part, reading, window.inner), first[-1], window
            )
            for window, own, part in read(first)
        )

    if cores:
        stored = containers.readable(np.empty(0, dtype)).dtype
        steps = reductions.run_reductions(steps, whole, stored, types.work_dtype, run_pass)
    with ExitStack() as files:
        # Later windows still need the input, so a result that replaces it waits in a file.
        staged = [
            np.memmap(
                files.enter_context(tempfile.TemporaryFile()), types.result, "w+", shape=shape
            )
            if len(cores) > 1 and _overwrites_an_input(array, steps, unwrapped)
            else array
            for array in arrays
        ]
        for window, own, part in read(steps):
            targets = eager.filter_array(own, part, options, keeps_mask)
            core = _clipped(window.core, shape)
            for target, array, mask in zip(targets, staged, masks, strict=True):
                array[core] = target.pixels[window.inner]
                if mask is not None:
                    mask[core] = target.part(window.inner).nodata_mask
        for array, waiting in zip(arrays, staged, strict=True):
            for core in cores if waiting is not array else ():
                array[_clipped(core, shape)] = waiting[core]
    return tuple(Target(a, types.result_nodata, m) for a, m in zip(arrays, masks, strict=True))


def _inputs(steps: Steps, unwrapped: UnwrappedArray) -> list[Any]:
    return [unwrapped.pixels, *(it for step in steps for it in step.aux_inputs.values())]


def _overwrites_an_input(out: Array, steps: Steps, unwrapped: UnwrappedArray) -> bool:
    """Return whether `out` may be one of the inputs. A Dask array might read from anywhere."""
    return any(
        may_share_storage(out, it) or is_instance(it, "dask.array", "Array")
        for it in _inputs(steps, unwrapped)
    )


def _cores(
    steps: Steps, unwrapped: UnwrappedArray, outs: Sequence[Array], is_for_gpu: bool
) -> list[Region]:
    """Cut the image into cores, at the edges of the stored blocks unless those are too large."""
    shape = unwrapped.pixels.shape
    reach = reach_of(steps, len(shape))
    share = min(max(math.prod(shape) // _WINDOWS_PER_ARRAY, _MIN_PIXELS), _MAX_PIXELS)
    wanted = _MAX_PIXELS if is_for_gpu else share
    arrays = (*outs, unwrapped.pixels)
    blocks = next((it.blocks for it in arrays if isinstance(it, StoredArray)), None)
    return [
        core
        for part in windows.pieces(windows.everything(shape), reach, wanted, blocks, _MIN_HALOS)
        for core in windows.pieces(part, reach, _MAX_PIXELS, None, _MIN_HALOS)
    ]


def _clipped(core: Region, shape: Sequence[int]) -> Region:
    """Return the core within a result, whose pooled bands have become one."""
    return tuple(slice(at.start, min(at.stop, size)) for at, size in zip(core, shape, strict=True))
