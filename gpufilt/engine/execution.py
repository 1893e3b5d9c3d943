"""Runs steps on an image that is in a backend's own memory."""

from collections.abc import Callable
from functools import partial
from itertools import takewhile

import numpy as np

from ..backends.base import Backend, temporary_image
from ..core.dtypes import resolve_types
from ..core.image import Array, Border, Source, Target
from . import containers, fusion, strips
from .operation import AnyReduction, BatchReduction, Context, Reduction
from .plane_groups import plane_groups
from .step import Plane, Step, Steps, Targets, remaps, result_shape
from .strips import Strips
from .windows import everything


def execute(backend: Backend, steps: Steps, source: Source, targets: Targets) -> None:
    """Run the steps on `source`, and write the last one's results to `targets`."""
    if source.pixels.dtype.kind == "c":
        _execute_complex(backend, steps, source, targets)
        return
    while steps:
        steps, source = _advance(backend, steps, source, targets)


def run_intermediate_steps(backend: Backend, steps: Steps, source: Source) -> Source:
    """Run the steps, and return their result as a new source in the working type."""
    while steps:
        steps, source = _advance(backend, steps, source, None)
    return source


def _advance(
    backend: Backend, steps: Steps, source: Source, targets: Targets | None
) -> tuple[Steps, Source]:
    """Run as many of the first steps as go together. Return the other steps, and their source.

    The last of all steps writes to `targets`, if there are any.
    """
    if len(steps) > 1:
        steps = tuple(_with_aux_inputs_uploaded(backend, step) for step in steps)
        steps = (_with_statistics(backend, steps[0], source), *steps[1:])
    count, run = _first_group(backend, steps, source, targets)
    if targets is None or count < len(steps):
        shape = result_shape(steps[:count], source.pixels.shape)
        targets = temporary_image(backend, source, shape)[:1]
    run(targets)
    return steps[count:], Source(targets[0].pixels, source.work_dtype)


def _first_group(
    backend: Backend, steps: Steps, source: Source, targets: Targets | None
) -> tuple[int, Callable[[Targets], None]]:
    """Return how many of the first steps share a launch or strips, and a function to run them."""
    alone = 1, partial(_apply_alone, backend, steps[0], source)
    if backend.implementation != "compiled" or len(steps) == 1:
        return alone
    local = tuple(takewhile(partial(_can_take_parts, source=source), steps))
    if len(local) <= 1:
        return alone
    ends = targets if len(local) == len(steps) else None
    chain = fusion.longest_chain(backend, local, source, ends, _apply)
    count = chain.filters if chain else 1
    if count < len(local) and (cut := _strips_beyond(count, backend, local, source)):
        return len(cut.steps), partial(cut.run, backend, source, execute=execute)
    return (count, lambda results: chain.run(results[0].pixels)) if chain else alone


def _strips_beyond(count: int, backend: Backend, steps: Steps, source: Source) -> Strips | None:
    """Return strips for more steps than the `count` that share a launch, if that pays."""
    if cut := strips.image_by_image(steps, source):
        return cut
    if backend.device is not None or not strips.exceeds_the_cache(source):
        return None
    # Planning the strips and copying their cores costs more than one intermediate image does.
    second = fusion.longest_chain(backend, steps[count:], source, None, _apply)
    return strips.for_the_cache(steps, source, count + (second.filters if second else 1) + 1)


def _with_aux_inputs_uploaded(backend: Backend, step: Step) -> Step:
    """Send a step's aux inputs to a GPU once, since it may be planned twice."""
    if not step.aux_inputs:
        return step
    return step._replace(
        aux_inputs={
            name: backend.upload(it) if type(it) is np.ndarray and containers.is_plain(it) else it
            for name, it in step.aux_inputs.items()
        }
    )


def _can_take_parts(step: Step, source: Source) -> bool:
    """Return whether a step can start before all of its input is there."""
    if step.operation.has_callback or remaps((step,)):
        return False
    if step.reductions is None:
        return step.operation.reduction(source.work_dtype, source.work_dtype) is None
    return not any(reduction.passes for reduction in step.reductions.values())


def _with_statistics(backend: Backend, step: Step, source: Source) -> Step:
    """Return the step with the statistics of `source`, so that it can start a chain.

    Small planes would gain less by that than it costs to read their statistics back.
    """
    if step.operation.maps_batches and not strips.has_large_planes(step, source):
        return step
    if step.reductions is not None or (start := _initial_reduction(step, source)) is None:
        return step
    context = make_context(backend, step, source, ())
    return step._replace(reductions=_of_each_plane(start, step, context))


def _initial_reduction(step: Step, source: Source) -> AnyReduction | None:
    return step.initial_reduction(source.pixels.shape, source.pixels.dtype, source.work_dtype)


def _of_each_plane(start: AnyReduction, step: Step, context: Context) -> dict[Plane, AnyReduction]:
    """Make all passes of a reduction over whole planes. Return the outcome of each, on the host."""
    batch, found = _batch_shape(step, context), dict[Plane, AnyReduction]()
    if isinstance(start, BatchReduction):
        for group in plane_groups(context, everything(batch), start):
            found |= group.each_plane(group.finished(step.operation))
        return found
    return {it: _finished(start, step, one_image(step, context, it)) for it in np.ndindex(batch)}


def _finished(reduction: Reduction, step: Step, one: Context) -> Reduction:
    """Make a reduction's remaining passes over a single image."""
    while reduction.passes:
        core = everything(one.source.pixels.shape)
        image = step.operation.reduced_image(one._replace(targets=()))
        reduction = reduction.update(reduction.partial(one.backend, image, core, one.placement))
    return reduction


def _batch_shape(step: Step, context: Context) -> tuple[int, ...]:
    return tuple(context.source.pixels.shape[: -len(step.axes) - (step.operation.bands != "apart")])


def _axis_arranger(step: Step, ndim: int) -> Callable[[Array], Array]:
    """Return a function that orders an array's axes as batch, coupled bands, filtered axes."""
    order = (*step.batch_axes(ndim), *step.spanned_axes(ndim))
    lacks_bands = step.operation.bands != "apart" and step.band_axis(ndim) is None
    return lambda array: array.transpose(order)[None] if lacks_bands else array.transpose(order)


def _apply_alone(backend: Backend, step: Step, source: Source, targets: Targets) -> None:
    spare = partial(backend.empty, targets[0].pixels.shape, source.work_dtype)
    _apply(step, source, step.all_targets(targets, spare), backend)


def _apply(step: Step, source: Source, targets: Targets, backend: Backend) -> None:
    """Run one step. If it needs statistics that it does not carry, take them from `source`."""
    operation, context = step.operation, make_context(backend, step, source, targets)
    start = _initial_reduction(step, source)
    if start is None and (step.calibrations is None or step.calibrations.size == 1):
        operation.apply(context)
    elif isinstance(start, BatchReduction) and operation.maps_batches:
        batch = everything(_batch_shape(step, context))
        for group in plane_groups(context, batch, step.reductions or start):
            operation.apply(group.context._replace(statistics=group.finished(operation)))
    else:
        known = step.reductions or (_of_each_plane(start, step, context) if start else {})
        for plane in step.planes(source.pixels.shape):
            statistics = known[plane] if start else None
            operation.apply(one_image(step, context, plane)._replace(statistics=statistics))


def make_context(backend: Backend, step: Step, source: Source, targets: Targets) -> Context:
    """Build a step's context, with its border, its aux inputs and its order of axes."""
    operation, source = step.operation, source._replace(border=step.border)
    aux_inputs = {name: _aux_source(backend, step, name, source) for name in step.aux_inputs}
    context = Context(backend, source, targets, aux_inputs, step.placement(source.pixels.shape))
    if step.calibrations is not None:
        context = context._replace(calibration=step.calibrations.flat[0])
    if step.axes != (-2, -1) or operation.bands != "apart":
        context = context.viewed(_axis_arranger(step, source.pixels.ndim))
    return context


def one_image(step: Step, context: Context, plane: Plane) -> Context:
    """Return the context for a single image of the batch."""
    if (calibrations := step.calibrations) is not None:
        arranged = _axis_arranger(step, calibrations.ndim)(calibrations)
        own = np.broadcast_to(arranged, context.source.pixels.shape)[plane]
        context = context._replace(calibration=own.flat[0])
    return context.viewed(lambda array: array[plane])


def _aux_source(backend: Backend, step: Step, name: str, source: Source) -> Source:
    """Return an aux input in the backend's memory, broadcast to the grid of the step's result."""
    pixels, mask, device = containers.unwrap(step.aux_inputs[name])
    nodata = step.aux_nodata if name in step.operation.shares_nodata else None
    missing = resolve_types(pixels.dtype, nodata, None, None).missing
    aux = Source(containers.readable(pixels), source.work_dtype, source.border, missing, mask)
    if device is None:
        aux = aux.viewed(backend.upload)
    elif device != backend.device:
        raise ValueError(f"an argument is on GPU {device}, but the image is not")
    broadcast_to = containers.namespace(aux.pixels).broadcast_to
    return aux.viewed(lambda array: broadcast_to(array, step.result_grid(source.pixels.shape)))


def _execute_complex(backend: Backend, steps: Steps, source: Source, targets: Targets) -> None:
    """Run linear steps on the real and imaginary parts. A pixel is missing in both or neither."""
    pixels, library = source.pixels, containers.namespace(source.pixels)
    missing = ~library.isfinite(pixels)
    if source.nodata is not None:
        low, high = source.nodata
        missing |= (pixels.real >= low) & (pixels.real <= high) & (pixels.imag == 0)
    if source.nodata_mask is not None:
        missing |= source.nodata_mask
    part = Source(pixels.real, source.work_dtype, nodata_mask=missing)
    execute(backend, steps, part, tuple(t._replace(pixels=t.pixels.real) for t in targets))

    steps = tuple(
        step if step.border.is_missing else step._replace(border=Border(step.border.mode))
        for step in steps
    )
    imaginary = tuple(Target(target.pixels.imag) for target in targets)
    execute(backend, steps, part._replace(pixels=pixels.imag), imaginary)
    for target in targets:
        if target.nodata is not None:
            library.copyto(target.pixels.imag, 0, where=~library.isfinite(target.pixels.imag))
