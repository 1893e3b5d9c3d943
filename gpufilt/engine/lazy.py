"""Runs steps on a Dask array: each chunk becomes the core of a window."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from ..backends.dispatch import requested_backend
from ..core import optional
from . import containers, eager, reductions
from .operation import FULL_AXIS
from .options import CallOptions
from .reductions import Partials
from .step import Steps, pooled_axes, reach_of, result_shape, within
from .windows import Span, Window

_PARTIALS_PER_MERGE = 8


@dataclass(frozen=True, eq=False)
class _Job:
    """The steps and options of a call, without the steps' aux inputs.

    Dask must see those to compute their chunks, so they are passed to each task as arguments.
    """

    steps: Steps
    options: CallOptions
    aux_inputs: tuple[tuple[int, str], ...]
    """The index of the step and the argument's name, for each aux input."""

    def within(self, window: Window, chunks: tuple[Any, ...]) -> Steps:
        """Return the steps for a window, given the matching chunk of each aux input."""
        steps = list(within(self.steps, window))
        for (index, name), chunk in zip(self.aux_inputs, chunks, strict=False):
            steps[index] = steps[index]._replace(
                aux_inputs={**steps[index].aux_inputs, name: chunk}
            )
        return tuple(steps)


class _WindowGrid:
    """The windows of a Dask array, one around each chunk.

    Chunks are merged along an axis that the steps need in full.
    """

    def __init__(self, steps: Steps, image: Any) -> None:
        reach = reach_of(steps, image.ndim)
        self.chunks = tuple(
            (size,) if along.halo == FULL_AXIS else tuple(filter(None, chunks))
            for size, chunks, along in zip(image.shape, image.chunks, reach, strict=True)
        )
        self.spans = [
            [Span.around(slice(*ends), sum(chunks), along) for ends in _chunk_bounds(chunks)]
            for chunks, along in zip(self.chunks, reach, strict=True)
        ]

    def window(self, position: tuple[int, ...]) -> Window:
        return Window(tuple(spans[i] for spans, i in zip(self.spans, position, strict=True)))

    def overlapping(self, image: Any) -> Any:
        """Return an array whose chunks are the windows. A length-1 axis is left to broadcast."""
        image = da.asanyarray(image)
        sizes = zip(self.chunks, image.shape, strict=True)
        image = image.rechunk(tuple((1,) if n == 1 else c for c, n in sizes), method="tasks")
        for axis, spans in enumerate(self.spans):
            sizes_here = tuple(span.size for span in spans)
            if image.shape[axis] > 1 and sizes_here != self.chunks[axis]:
                before = (slice(None),) * axis
                parts = [image[*before, part] for span in spans for part in span.parts]
                image = da.concatenate(parts, axis).rechunk({axis: sizes_here}, method="tasks")
        return image


def _chunk_bounds(chunks: tuple[int, ...]) -> list[tuple[int, int]]:
    """Return the start and the stop of each chunk."""
    return list(itertools.pairwise(itertools.accumulate(chunks, initial=0)))


def filter_lazily(steps: Steps, image: Any, options: CallOptions) -> list[Any]:
    """Return a Dask array for each result. Nothing is computed yet, not even the statistics."""
    if np.isnan(image.shape).any():
        raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first")
    types, count = options.types(steps, image.dtype), len(steps[-1].results)
    if image.size == 0:
        return [da.empty(result_shape(steps, image.shape), dtype=types.result)] * count

    stored = containers.readable(np.empty(0, image.dtype)).dtype
    steps, passes = reductions.start_reductions(steps, image.shape, stored, types.work_dtype)
    job: Any = _Job(
        tuple(step._replace(aux_inputs={}) for step in steps),
        # Dask's workers cannot see which backend the caller has selected.
        options._replace(backend=requested_backend(options.backend)),
        tuple((index, name) for index, step in enumerate(steps) for name in step.aux_inputs),
    )
    job = dask.delayed(job, traverse=False)
    for index in passes:
        job = dask.delayed(_update_job)(job, index, _reduce_lazily(steps[: index + 1], job, image))

    grid, pooled = _WindowGrid(steps, image), pooled_axes(steps, image.ndim)
    stacked = da.map_blocks(
        _filter_chunk,
        job,
        grid,
        *map(grid.overlapping, _input_images(steps, image)),
        new_axis=0,
        chunks=((count,), *((1,) if a in pooled else c for a, c in enumerate(grid.chunks))),
        meta=image._meta.astype(types.result)[None],
        token="gpufilt",
    )
    return list(stacked)


def _input_images(steps: Steps, image: Any) -> list[Any]:
    return [image, *(aux_input for step in steps for aux_input in step.aux_inputs.values())]


def _filter_chunk(
    job: _Job, grid: _WindowGrid, chunk: Any, *aux_inputs: Any, block_id: tuple[int, ...] = ()
) -> Any:
    window, unwrapped = grid.window(block_id[1:]), containers.unwrap(chunk)
    steps, is_masked = job.within(window, aux_inputs), optional.is_masked(chunk)
    with eager.on_device(unwrapped.device, job.options):
        targets = eager.filter_array(steps, unwrapped, job.options, is_masked)
        results = [containers.wrap_like(chunk, *target.part(window.inner)) for target in targets]
        if len(results) == 1:
            return results[0][None]
        return (np.ma if is_masked else np).stack(results)


def _reduce_lazily(steps: Steps, job: Any, image: Any) -> Any:
    """Return the delayed total of one pass of the last step's reductions, added up in a tree."""
    grid = _WindowGrid(steps, image)
    delayed_chunks = [grid.overlapping(one).to_delayed() for one in _input_images(steps, image)]
    delayed_chunks = list(np.broadcast_arrays(*delayed_chunks))
    shared = dask.delayed(grid, traverse=False)
    parts = [
        dask.delayed(_reduce_chunk)(
            job, len(steps), shared, at, *(chunks[at] for chunks in delayed_chunks)
        )
        for at in np.ndindex(delayed_chunks[0].shape)
    ]
    while len(parts) > 1:
        starts = range(0, len(parts), _PARTIALS_PER_MERGE)
        parts = [
            dask.delayed(reductions.merge_partials)(parts[i : i + _PARTIALS_PER_MERGE])
            for i in starts
        ]
    return parts[0]


def _reduce_chunk(
    job: _Job,
    count: int,
    grid: _WindowGrid,
    position: tuple[int, ...],
    chunk: Any,
    *aux_inputs: Any,
) -> Partials:
    """Return one chunk's partial statistics for the last of the job's first `count` steps."""
    window, unwrapped = grid.window(position), containers.unwrap(chunk)
    steps = job.within(window, aux_inputs)[:count]
    with eager.on_device(unwrapped.device, job.options):
        partials = eager.reduce_array(steps, unwrapped, job.options, window.inner)
    return reductions.to_image_coordinates(partials, steps[-1], window)


def _update_job(job: _Job, index: int, total: Partials) -> _Job:
    return replace(job, steps=reductions.update_reductions(job.steps, index, total))
