"""Runs steps on an image that is in a backend's own memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..core.dtypes import resolve_types
from ..core.image import Array, Border, Source, Target
from . import containers
from .operation import Context
from .step import Plane, Step, Steps
from .windows import everything

Targets = tuple[Target, ...]


def execute(backend: Backend, steps: Steps, source: Source, targets: Targets) -> None:
    """Run the steps on `source`, and write the last one's results to `targets`."""
    if source.pixels.dtype.kind == "c":
        _execute_complex(backend, steps, source, targets)
    else:
        _apply(backend, steps[-1], run_intermediate_steps(backend, steps[:-1], source), targets)


def run_intermediate_steps(backend: Backend, steps: Steps, source: Source) -> Source:
    """Run the steps, and return their result as a new source in the working type."""
    for step in steps:
        intermediate = backend.empty(step.result_shape(source.pixels.shape), source.work_dtype)
        _apply(backend, step, source, (Target(intermediate),))
        source = Source(intermediate, source.work_dtype)
    return source


def _axis_arranger(step: Step, ndim: int) -> Callable[[Array], Array]:
    """Return a function that orders an array's axes as batch, coupled bands, filtered axes."""
    order = (*step.batch_axes(ndim), *step.spanned_axes(ndim))
    lacks_bands = step.operation.bands != "apart" and step.band_axis(ndim) is None
    return lambda array: array.transpose(order)[None] if lacks_bands else array.transpose(order)


def _apply(backend: Backend, step: Step, source: Source, targets: Targets) -> None:
    """Run one step. If it needs statistics that it does not carry, take them from `source`."""
    shape, operation = source.pixels.shape, step.operation
    if step.selected is not None:
        targets = tuple(
            targets[0]
            if index == step.selected
            else Target(backend.empty(targets[0].pixels.shape, source.work_dtype))
            for index in range(len(operation.results))
        )
    context = make_context(backend, step, source, targets)
    start = operation.reduction(source.pixels.dtype, source.work_dtype)
    if start is None and (step.calibrations is None or step.calibrations.size == 1):
        operation.apply(context)
        return
    for plane in step.planes(shape):
        one = one_image(step, context, plane)
        if start is None:
            operation.apply(one)
            continue
        reduction = start if step.reductions is None else step.reductions[plane]
        while reduction.passes:
            core = everything(one.source.pixels.shape)
            image = operation.reduced_image(one._replace(targets=()))
            reduction = reduction.update(reduction.partial(backend, image, core, one.placement))
        operation.apply(one._replace(statistics=reduction))


def make_context(backend: Backend, step: Step, source: Source, targets: Targets) -> Context:
    """Build a step's context, with its border, its aux inputs and its order of axes."""
    operation, source = step.operation, source._replace(border=step.border)
    aux_inputs = {
        name: _aux_source(
            backend, it, source, step.aux_nodata if name in operation.shares_nodata else None
        )
        for name, it in step.aux_inputs.items()
    }
    context = Context(backend, source, targets, aux_inputs, step.placement(source.pixels.shape))
    if step.calibrations is not None:
        context = context._replace(calibration=step.calibrations.flat[0])
    if step.axes != (-2, -1) or operation.bands != "apart":
        context = _viewed(context, _axis_arranger(step, source.pixels.ndim))
    return context


def one_image(step: Step, context: Context, plane: Plane) -> Context:
    """Return the context for a single image of the batch."""
    if (calibrations := step.calibrations) is not None:
        arranged = _axis_arranger(step, calibrations.ndim)(calibrations)
        own = np.broadcast_to(arranged, context.source.pixels.shape)[plane]
        context = context._replace(calibration=own.flat[0])
    return _viewed(context, lambda array: array[plane])


def _viewed(context: Context, view: Callable[[Array], Array]) -> Context:
    return context._replace(
        source=context.source.viewed(view),
        targets=tuple(target.viewed(view) for target in context.targets),
        aux_inputs={name: image.viewed(view) for name, image in context.aux_inputs.items()},
    )


def _aux_source(backend: Backend, image: Any, source: Source, nodata: Any) -> Source:
    """Return an aux input in the backend's memory, broadcast to the shape of `source`."""
    pixels, mask, device = containers.unwrap(image)
    missing = resolve_types(pixels.dtype, nodata, None, None).missing
    aux = Source(containers.readable(pixels), source.work_dtype, source.border, missing, mask)
    if device is None:
        aux = aux.viewed(backend.upload)
    elif device != backend.device:
        raise ValueError(f"an argument is on GPU {device}, but the image is not")
    broadcast_to = containers.namespace(source.pixels).broadcast_to
    return aux.viewed(lambda array: broadcast_to(array, source.pixels.shape))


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
