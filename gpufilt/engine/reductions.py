"""Computes whole-image statistics window by window, before any window is filtered."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

from ..backends.base import Backend
from ..core.image import DType, Source
from .execution import make_context, one_image, run_intermediate_steps
from .operation import BatchReduction, Region
from .plane_groups import plane_groups
from .step import Plane, Step, Steps, result_shape
from .windows import Window

Partials = dict[Plane, Any]
"""What `Reduction.partial` gives for each image of a batch."""


def run_reductions(
    steps: Steps,
    shape: tuple[int, ...],
    stored: DType,
    work_dtype: DType,
    run_pass: Callable[[Steps], Partials],
) -> Steps:
    """Return the steps with their finished statistics.

    `run_pass` makes one pass over the whole image for the last of the steps that it is given.
    """
    steps, passes = start_reductions(steps, shape, stored, work_dtype)
    for index in passes:
        steps = update_reductions(steps, index, run_pass(steps[: index + 1]))
    return steps


def start_reductions(
    steps: Steps, shape: tuple[int, ...], stored: DType, work_dtype: DType
) -> tuple[Steps, list[int]]:
    """Give each step that needs them its initial reductions, one for each plane.

    Return the steps, and for each pass in order, the index of the step that it serves.
    """
    started, passes = list(steps), []
    for index, step in enumerate(steps):
        own_shape = result_shape(steps[:index], shape)
        start = step.initial_reduction(own_shape, work_dtype if index else stored, work_dtype)
        if start is not None and step.reductions is None:
            planes = step.planes(own_shape)
            started[index] = step._replace(reductions=dict.fromkeys(planes, start))
            passes += [index] * start.passes
    return tuple(started), passes


def reduce_window(backend: Backend, steps: Steps, source: Source, core: Region) -> Partials:
    """Run all steps but the last on a window, and return the last one's partials of `core`."""
    step, ndim = steps[-1], source.pixels.ndim
    assert step.reductions is not None
    source = run_intermediate_steps(backend, steps[:-1], source)
    indices = [range(source.pixels.shape[axis])[core[axis]] for axis in step.batch_axes(ndim)]
    states: dict[Plane, Any] = {
        plane: step.reductions[plane] for plane in itertools.product(*indices)
    }
    context = make_context(backend, step, source, ())
    bands = () if step.operation.bands == "apart" else (slice(None),)
    image_core, partials = (*bands, *(core[axis] for axis in step.axes)), Partials()
    if any(isinstance(state, BatchReduction) for state in states.values()):
        batch = tuple(slice(part.start, part.stop) for part in indices)
        for group in plane_groups(context, batch, states):
            partials |= group.partials(step.operation, image_core)
        return partials
    for plane, state in states.items():
        image = step.operation.reduced_image(one_image(step, context, plane))
        partials[plane] = state.partial(backend, image, image_core, context.placement)
    return partials


def to_image_coordinates(partials: Partials, step: Step, window: Window) -> Partials:
    """Renumber the planes of a window's partials as they are numbered in the whole image."""
    spans = [window.spans[axis] for axis in step.batch_axes(len(window.spans))]
    shifts = [span.core.start - span.inner.start for span in spans]
    return {
        tuple(index + shift for index, shift in zip(plane, shifts, strict=True)): value
        for plane, value in partials.items()
    }


def merge_partials(per_window: Iterable[Partials]) -> Partials:
    """Add up the partials of several windows, plane by plane."""
    total: Partials = {}
    for partials in per_window:
        for plane, value in partials.items():
            total[plane] = total[plane] + value if plane in total else value
    return total


def update_reductions(steps: Steps, index: int, total: Partials) -> Steps:
    """Return the steps with the reductions of step `index` advanced by a pass's `total`."""
    reductions = steps[index].reductions
    assert reductions is not None
    step = steps[index]._replace(reductions={p: s.update(total[p]) for p, s in reductions.items()})
    return (*steps[:index], step, *steps[index + 1 :])
