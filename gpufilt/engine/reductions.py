"""Takes whole-image statistics window by window, before any window is filtered."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

from ..backends.base import Backend
from ..core.image import DType, Source
from .execution import advance, one_image, prepared
from .operation import Region
from .step import Plane, Step, Steps, result_shape
from .windows import Window

Measures = dict[Plane, Any]


def surveyed(
    steps: Steps,
    shape: tuple[int, ...],
    stored: DType,
    real: DType,
    measure_everywhere: Callable[[Steps], Measures],
) -> Steps:
    """The steps with all their statistics."""
    steps, passes = begun(steps, shape, stored, real)
    for index in passes:
        steps = learned(steps, index, measure_everywhere(steps[: index + 1]))
    return steps


def begun(
    steps: Steps, shape: tuple[int, ...], stored: DType, real: DType
) -> tuple[Steps, list[int]]:
    """The steps with their surveys begun, and for each pass that they need, the step it serves."""
    started, passes = list(steps), []
    for index, step in enumerate(steps):
        start = step.operation.survey(real if index else stored, real)
        if start is not None and step.surveys is None:
            planes = step.planes(result_shape(steps[:index], shape))
            started[index] = step._replace(surveys=dict.fromkeys(planes, start))
            passes += [index] * start.passes
    return tuple(started), passes


def measure(backend: Backend, steps: Steps, source: Source, core: Region) -> Measures:
    """One pass of the last step's surveys, over the core of what the steps before it make."""
    step, ndim = steps[-1], source.pixels.ndim
    assert step.surveys is not None
    source = advance(backend, steps[:-1], source)
    indices = (range(source.pixels.shape[axis])[core[axis]] for axis in step.batch_axes(ndim))
    planes = list(itertools.product(*indices))
    work = prepared(backend, step, source, ())
    bands = () if step.operation.bands == "apart" else (slice(None),)
    image_core = (*bands, *(core[axis] for axis in step.axes))
    images = ((p, step.operation.surveyed_image(one_image(work, p))) for p in planes)
    return {p: step.surveys[p].measure(backend, image, image_core) for p, image in images}


def placed(measures: Measures, step: Step, window: Window) -> Measures:
    """The measures of a window, with their planes numbered as in the whole image."""
    spans = [window.spans[axis] for axis in step.batch_axes(len(window.spans))]
    shifts = [span.core.start - span.inner.start for span in spans]
    return {
        tuple(index + shift for index, shift in zip(plane, shifts, strict=True)): value
        for plane, value in measures.items()
    }


def added(many: Iterable[Measures]) -> Measures:
    total: Measures = {}
    for measures in many:
        for plane, value in measures.items():
            total[plane] = total[plane] + value if plane in total else value
    return total


def learned(steps: Steps, index: int, total: Measures) -> Steps:
    surveys = steps[index].surveys
    assert surveys is not None
    step = steps[index]._replace(surveys={p: s.learn(total[p]) for p, s in surveys.items()})
    return (*steps[:index], step, *steps[index + 1 :])
