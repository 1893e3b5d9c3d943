"""Takes whole-image statistics window by window, before any window is filtered."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

from ..backends.base import Backend
from ..core.image import DType, Source
from .execution import make_context, one_image, run_intermediate_steps
from .operation import Region
from .step import Plane, Step, Steps, result_shape
from .windows import Window

Partials = dict[Plane, Any]


def run_reductions(
    steps: Steps,
    shape: tuple[int, ...],
    stored: DType,
    work_dtype: DType,
    measure_everywhere: Callable[[Steps], Partials],
) -> Steps:
    """The steps with all their statistics."""
    steps, passes = start_reductions(steps, shape, stored, work_dtype)
    for index in passes:
        steps = update_reductions(steps, index, measure_everywhere(steps[: index + 1]))
    return steps


def start_reductions(
    steps: Steps, shape: tuple[int, ...], stored: DType, work_dtype: DType
) -> tuple[Steps, list[int]]:
    """The steps with their surveys begun, and for each pass that they need, the step it serves."""
    started, passes = list(steps), []
    for index, step in enumerate(steps):
        start = step.operation.reduction(work_dtype if index else stored, work_dtype)
        if start is not None and step.reductions is None:
            planes = step.planes(result_shape(steps[:index], shape))
            started[index] = step._replace(reductions=dict.fromkeys(planes, start))
            passes += [index] * start.passes
    return tuple(started), passes


def reduce_window(backend: Backend, steps: Steps, source: Source, core: Region) -> Partials:
    """One pass of the last step's surveys, over the core of what the steps before it make."""
    step, ndim = steps[-1], source.pixels.ndim
    assert step.reductions is not None
    source = run_intermediate_steps(backend, steps[:-1], source)
    indices = (range(source.pixels.shape[axis])[core[axis]] for axis in step.batch_axes(ndim))
    planes = list(itertools.product(*indices))
    context = make_context(backend, step, source, ())
    bands = () if step.operation.bands == "apart" else (slice(None),)
    image_core = (*bands, *(core[axis] for axis in step.axes))
    images = ((p, step.operation.reduced_image(one_image(context, p))) for p in planes)
    return {p: step.reductions[p].partial(backend, image, image_core) for p, image in images}


def to_image_coordinates(measures: Partials, step: Step, window: Window) -> Partials:
    """The measures of a window, with their planes numbered as in the whole image."""
    spans = [window.spans[axis] for axis in step.batch_axes(len(window.spans))]
    shifts = [span.core.start - span.inner.start for span in spans]
    return {
        tuple(index + shift for index, shift in zip(plane, shifts, strict=True)): value
        for plane, value in measures.items()
    }


def merge_partials(many: Iterable[Partials]) -> Partials:
    total: Partials = {}
    for measures in many:
        for plane, value in measures.items():
            total[plane] = total[plane] + value if plane in total else value
    return total


def update_reductions(steps: Steps, index: int, total: Partials) -> Steps:
    reductions = steps[index].reductions
    assert reductions is not None
    step = steps[index]._replace(reductions={p: s.update(total[p]) for p, s in reductions.items()})
    return (*steps[:index], step, *steps[index + 1 :])
