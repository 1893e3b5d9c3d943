"""Runs steps on an array that is in memory, on the host or on a GPU."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..backends import dispatch
from ..core.dtypes import Types, unstorable_holes
from ..core.image import Array, Source, Target
from . import containers, reductions, transfers
from .containers import Contents
from .execution import Targets, execute
from .operation import Region
from .options import Request
from .reductions import Measures
from .step import Steps, result_shape

_BOOL = np.dtype(bool)


def on_device(device: int | None, request: Request) -> Any:
    """The context for `filter_contents` and `measure_contents`."""
    if device is None:
        return nullcontext()
    return dispatch.backend_for_device(request.backend, device).active()


def filter_contents(
    steps: Steps,
    contents: Contents,
    request: Request,
    keeps_mask: bool,
    into: Sequence[Array] | None = None,
) -> Targets:
    """The results, in new arrays or in `into`. They have masks if `keeps_mask`."""
    types = request.types(steps, contents.pixels.dtype)
    source = _source(contents, types)
    if into is not None:
        steps, source = _clear_of(into, steps, source)
    if contents.device is None:
        backend = dispatch.backend_for_host(request.backend, source.pixels.size)
    else:
        backend = dispatch.backend_for_device(request.backend, contents.device)
    allocator = np if contents.device is None else backend
    targets = new_targets(steps, source, types, keeps_mask, into, allocator)
    if source.pixels.size:
        run = transfers.filter_image if contents.device is None else execute
        run(backend, steps, source, targets)
    check_storable(targets)
    for array, target in zip(into or (), targets, strict=False):
        if array is not target.pixels:
            array[...] = target.pixels
    return targets


def measure_contents(steps: Steps, contents: Contents, request: Request, core: Region) -> Measures:
    source = _source(contents, request.types(steps, contents.pixels.dtype))
    if contents.device is None:
        backend = dispatch.backend_for_host(request.backend, contents.pixels.size)
        return transfers.measure(backend, steps, source, core)
    backend = dispatch.backend_for_device(request.backend, contents.device)
    return reductions.measure(backend, steps, source, core)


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
        makes_holes = any(step.operation.holes not in ("kept", "filled") for step in steps)
        if source.may_have_holes or makes_holes:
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
        if target.mask is not None and target.mask.ndim == 0 and target.mask:
            raise unstorable_holes(target.pixels.dtype)


def _source(contents: Contents, types: Types) -> Source:
    pixels = containers.readable(contents.pixels)
    return Source(pixels, types.real, nodata=types.missing, mask=contents.mask)


def _clear_of(into: Sequence[Array], steps: Steps, source: Source) -> tuple[Steps, Source]:
    """With a copy of each input that the results would overwrite."""

    def clear(image: Any) -> Any:
        is_overwritten = any(containers.may_overlap(image, array) for array in into)
        return image.copy() if is_overwritten else image

    if (pixels := clear(source.pixels)) is not source.pixels:
        source = source._replace(pixels=pixels)
    if any(step.companions for step in steps):
        steps = tuple(
            step._replace(companions={name: clear(it) for name, it in step.companions.items()})
            for step in steps
        )
    return steps, source
