"""Runs steps window by window, where the image, an aux input or `out` is an array on disk."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from ...backends import dispatch
from ...core.cancellation import raise_if_cancelled
from ...core.image import Array, Target
from ...core.optional import is_instance
from .. import containers, eager, reductions, windows
from ..containers import UnwrappedArray
from ..operation import Region
from ..options import CallOptions
from ..reductions import Partials
from ..routes import Tracer
from ..step import Steps, Targets, remaps, result_shape
from ..stored import StoredArray, may_share_storage
from ..survey import surveyed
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
    whole = unwrapped.pixels.shape
    types, shape = options.types(steps, unwrapped.pixels.dtype), result_shape(steps, whole)
    arrays = into or [np.empty(shape, types.result) for _ in steps[-1].results]
    masks = [np.zeros(shape, bool) if keeps_mask else None for _ in arrays]
    results = tuple(Target(a, types.result_nodata, m) for a, m in zip(arrays, masks, strict=True))
    if 0 in whole:
        return results

    backend = dispatch.backend_for_host(options.backend, math.prod(whole))
    options = options._replace(backend=backend.name)  # a window might be too small for a GPU
    cut = partial(_cores, unwrapped=unwrapped, outs=arrays, is_for_gpu=backend.device is not None)
    cores = cut(steps := surveyed(steps, whole))
    steps = _with_statistics(steps, unwrapped, options, cut if remaps(steps) else lambda _: cores)
    with ExitStack() as stack:
        written = [
            stack.enter_context(_staged(array, cores))
            if into and len(cores) > 1 and _overwrites_an_input(array, steps, unwrapped)
            else array
            for array in arrays
        ]
        for window, own, part in _read_windows(steps, unwrapped, cores):
            targets = eager.filter_array(own, part, options, keeps_mask)
            core = _clipped(window.core, shape)
            for target, array, mask in zip(targets, written, masks, strict=True):
                array[core] = target.pixels[window.inner]
                if mask is not None:
                    mask[core] = target.part(window.inner).nodata_mask
    return results


def _read_windows(
    steps: Steps, image: UnwrappedArray, cores: Sequence[Region]
) -> Iterator[tuple[Window, Steps, UnwrappedArray]]:
    """Yield the window around each core, with the steps cut to it, and their input."""
    tracer = Tracer(steps, image.pixels.shape)
    for core in cores:
        raise_if_cancelled()
        route = tracer.route(core)
        mask = None if image.mask is None else route.source.read(image.mask)
        yield route.result, route.cut(steps), UnwrappedArray(route.source.read(image.pixels), mask)


def _with_statistics(
    steps: Steps, image: UnwrappedArray, options: CallOptions, cut: Callable[[Steps], list[Region]]
) -> Steps:
    """Return the steps with their finished statistics, having made all the passes for them."""
    work_dtype = options.types(steps, image.pixels.dtype).work_dtype
    options = options._replace(dtype=work_dtype, out_nodata=None)

    def run_pass(first: Steps) -> Partials:
        return reductions.merge_partials(
            reductions.to_image_coordinates(
                eager.reduce_array(own, part, options, window.inner), first[-1], window
            )
            for window, own, part in _read_windows(first, image, cut(first))
        )

    stored = containers.readable(np.empty(0, image.pixels.dtype)).dtype
    return reductions.run_reductions(steps, image.pixels.shape, stored, work_dtype, run_pass)


@contextmanager
def _staged(out: Array, cores: Sequence[Region]) -> Iterator[Array]:
    """Yield a temporary file to write, and copy it to `out` once no window needs the input."""
    with tempfile.TemporaryFile() as file:
        waiting = np.memmap(file, out.dtype, "w+", shape=out.shape)
        if hasattr(os, "posix_fallocate"):  # on a full disk, writing to a map would be a crash
            os.posix_fallocate(file.fileno(), 0, waiting.nbytes)
        yield waiting
        for core in cores:
            out[_clipped(core, out.shape)] = waiting[core]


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
    """Cut the result into cores, at the edges of the stored blocks unless those are too large."""
    tracer = Tracer(steps, unwrapped.pixels.shape)
    pixels = max(math.prod(unwrapped.pixels.shape), math.prod(tracer.grid))
    share = min(max(pixels // _WINDOWS_PER_ARRAY, _MIN_PIXELS), _MAX_PIXELS)
    wanted = _MAX_PIXELS if is_for_gpu else share
    arrays = (*outs, unwrapped.pixels)
    blocks = next((it.blocks for it in arrays if isinstance(it, StoredArray)), None)
    return [
        core
        for part in tracer.pieces(windows.everything(tracer.grid), wanted, blocks, _MIN_HALOS)
        for core in tracer.pieces(part, _MAX_PIXELS, None, _MIN_HALOS)
    ]


def _clipped(core: Region, shape: Sequence[int]) -> Region:
    """Return the core within a result, whose pooled bands have become one."""
    return tuple(slice(at.start, min(at.stop, size)) for at, size in zip(core, shape, strict=True))
