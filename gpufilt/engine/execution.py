"""Runs steps on an image that is in a backend's own memory."""

from collections.abc import Callable
from typing import Any

from ..backends.base import Backend
from ..core.dtypes import resolve_types
from ..core.image import Array, Border, Source, Target
from . import containers
from .operation import Context
from .step import Plane, Step, Steps
from .windows import everything

Targets = tuple[Target, ...]


def execute(backend: Backend, steps: Steps, source: Source, targets: Targets) -> None:
    if source.pixels.dtype.kind == "c":
        _execute_complex(backend, steps, source, targets)
    else:
        _apply(backend, steps[-1], run_intermediate_steps(backend, steps[:-1], source), targets)


def run_intermediate_steps(backend: Backend, steps: Steps, source: Source) -> Source:
    """What the steps make of the source, in the working type."""
    for step in steps:
        between = backend.empty(step.result_shape(source.pixels.shape), source.work_dtype)
        _apply(backend, step, source, (Target(between),))
        source = Source(between, source.work_dtype)
    return source


def _arranger(step: Step, ndim: int) -> Callable[[Array], Array]:
    """Views an array with the axes that an operation expects: batch, coupled bands, filtered."""
    order = (*step.batch_axes(ndim), *step.spanned_axes(ndim))
    lacks_bands = step.operation.bands != "apart" and step.band_axis(ndim) is None
    return lambda array: array.transpose(order)[None] if lacks_bands else array.transpose(order)


def _apply(backend: Backend, step: Step, source: Source, targets: Targets) -> None:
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
    if start is None:
        operation.apply(context)
        return
    for plane in step.planes(shape):
        one = one_image(context, plane)
        reduction = start if step.reductions is None else step.reductions[plane]
        while reduction.passes:
            whole = everything(one.source.pixels.shape)
            image = operation.reduced_image(one._replace(targets=()))
            reduction = reduction.update(reduction.partial(backend, image, whole))
        operation.apply(one._replace(statistics=reduction))


def make_context(backend: Backend, step: Step, source: Source, targets: Targets) -> Context:
    """With the step's border and companions, and the axes that its operation expects."""
    operation, source = step.operation, source._replace(border=step.border)
    aux_inputs = {
        name: _aux_input(
            backend, it, source, step.aux_nodata if name in operation.shares_nodata else None
        )
        for name, it in step.aux_inputs.items()
    }
    context = Context(backend, source, targets, aux_inputs)
    if step.axes != (-2, -1) or operation.bands != "apart":
        context = _viewed(context, _arranger(step, source.pixels.ndim))
    return context


def one_image(context: Context, plane: Plane) -> Context:
    return _viewed(context, lambda array: array[plane])


def _viewed(context: Context, view: Callable[[Array], Array]) -> Context:
    return context._replace(
        source=context.source.viewed(view),
        targets=tuple(target.viewed(view) for target in context.targets),
        aux_inputs={name: image.viewed(view) for name, image in context.aux_inputs.items()},
    )


def _aux_input(backend: Backend, image: Any, beside: Source, nodata: Any) -> Source:
    pixels, mask, device = containers.unwrap(image)
    missing = resolve_types(pixels.dtype, nodata, None, None).missing
    source = Source(containers.readable(pixels), beside.work_dtype, beside.border, missing, mask)
    if device is None:
        source = source.viewed(backend.upload)
    elif device != backend.device:
        raise ValueError(f"an argument is on GPU {device}, but the image is not")
    broadcast_to = containers.namespace(beside.pixels).broadcast_to
    return source.viewed(lambda array: broadcast_to(array, beside.pixels.shape))


def _execute_complex(backend: Backend, steps: Steps, source: Source, targets: Targets) -> None:
    """Linear steps filter the two parts apart. A pixel is missing in both or in neither."""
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
