"""What Dask's workers run for each chunk."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends.dispatch import requested_backend
from ...core import optional
from ...core.dtypes import Types
from ...core.image import DType
from ...core.validity import is_within
from .. import containers, eager, reductions
from ..containers import UnwrappedArray
from ..operation import AnyReduction
from ..options import CallOptions
from ..reductions import Partials
from ..routes import Route
from ..step import Plane, Step, Steps

Reductions = dict[Plane, AnyReduction]
Statistics = Sequence[Sequence[Reductions]]
"""For each step that has reductions, those of the chunks of its batch that a window touches."""


@dataclass(frozen=True, eq=False)
class Job:
    """The steps and options of a call, without the steps' aux inputs.

    Dask must see those to compute their chunks, so they are passed to each task as arguments.
    """

    steps: Steps
    options: CallOptions
    declared: DType
    """The image's type, which Dask does not hold its chunks to."""

    @classmethod
    def of(cls, steps: Steps, declared: DType, options: CallOptions) -> "Job":
        # Dask's workers cannot see which backend the caller has selected.
        options = options._replace(backend=requested_backend(options.backend))
        return cls(tuple(map(_without_aux_inputs, steps)), options, declared)

    def __dask_tokenize__(self) -> Any:
        from dask.base import normalize_token

        return normalize_token([[list(step) for step in self.steps], self.options, self.declared])

    @property
    def types(self) -> Types:
        return self.options.types(self.steps, self.declared)

    def initial_reduction(self, index: int, shape: Sequence[int]) -> AnyReduction | None:
        """Return a step's reduction before its first pass over an input of this shape, or None."""
        work_dtype = self.types.work_dtype
        stored = work_dtype if index else containers.readable(np.empty(0, self.declared)).dtype
        return self.steps[index].initial_reduction(shape, stored, work_dtype)

    def steps_for(
        self, route: Route, count: int, statistics: Statistics, aux_chunks: Sequence[Any]
    ) -> Steps:
        """Return the first `count` steps for a window, with their statistics and aux inputs."""
        steps, known, chunks = [], iter(statistics), iter(aux_chunks)
        for index, step in enumerate(self.steps[:count]):
            if self.initial_reduction(index, route.window_of(index).shape) is not None:
                planes = {plane: state for group in next(known) for plane, state in group.items()}
                step = step._replace(reductions=planes)
            steps.append(step)
        return tuple(
            step._replace(aux_inputs={name: next(chunks) for name in step.operation.aux_inputs})
            for step in route.cut(tuple(steps))
        )

    def read(self, chunk: Any, has_statistics: bool) -> UnwrappedArray:
        """Unwrap a chunk, and cast it if it is not of the declared type but must be."""
        unwrapped = containers.unwrap(chunk)
        pixels, declared = unwrapped.pixels, self.declared
        keeps_type = self.options.dtype is None and self.types.result.kind != "f"
        if pixels.dtype == declared or not (has_statistics or keeps_type or declared.kind == "c"):
            return unwrapped

        missing = ~np.isfinite(pixels)
        if (nodata := self.options.types(self.steps, pixels.dtype).missing) is not None:
            missing |= is_within(pixels, *nodata)
        if unwrapped.mask is not None:
            missing |= unwrapped.mask
        if pixels.dtype.kind != "c" or declared.kind == "c":
            with np.errstate(invalid="ignore", over="ignore"):
                cast = pixels.astype(declared)
            is_kept = np.isfinite(cast) if declared.kind in "fc" else cast == pixels
            if (is_kept | missing).all():
                return unwrapped._replace(pixels=cast, mask=missing)
        raise TypeError(
            f"image is declared as {declared}, but a chunk holds {pixels.dtype} values that do not "
            "fit that type; give the true dtype where the Dask array is made"
        )


def _without_aux_inputs(step: Step) -> Step:
    operation = step.operation
    if operation.aux_inputs or step.aux_inputs:
        operation = copy.copy(operation)
        operation.aux_inputs = dict.fromkeys(step.aux_inputs)
    return step._replace(operation=operation, aux_inputs={})


def filter_chunk(
    route: Route, job: Job, statistics: Statistics, chunk: Any, *aux_chunks: Any
) -> Any:
    """Return the result for the core of a window, or a tuple if there are several."""
    steps = job.steps_for(route, len(job.steps), statistics, aux_chunks)
    unwrapped = job.read(chunk, bool(statistics))
    options = job.options._replace(dtype=job.types.result)
    with eager.on_device(unwrapped.device, options):
        targets = eager.filter_array(steps, unwrapped, options, optional.is_masked(chunk))
    results = [
        containers.wrap_like(chunk, target.part(route.result.inner), steps) for target in targets
    ]
    return results[0] if len(results) == 1 else tuple(results)


def start_reductions(start: AnyReduction, planes: Sequence[range]) -> Reductions:
    """Return the initial state for each plane, given their indices along each batch axis."""
    return dict.fromkeys(itertools.product(*planes), start)


def reduce_chunk(
    index: int, route: Route, job: Job, statistics: Statistics, chunk: Any, *aux_chunks: Any
) -> Partials:
    """Return the partial statistics of a window's core, for one pass of step `index`."""
    steps = job.steps_for(route, index + 1, statistics, aux_chunks)
    unwrapped = job.read(chunk, has_statistics=True)
    options = job.options._replace(dtype=job.types.work_dtype, out_nodata=None)
    with eager.on_device(unwrapped.device, options):
        partials = eager.reduce_array(steps, unwrapped, options, route.result.inner)
    return reductions.to_image_coordinates(partials, steps[-1], route.result)


def advance_reductions(before: Reductions, total: Partials) -> Reductions:
    """Return the state of each plane after a pass."""
    return {plane: state.update(total[plane]) for plane, state in before.items()}
