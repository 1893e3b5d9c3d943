"""Runs steps on a DataArray or a Dataset, and labels the results."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from ...core.image import Number
from ...core.optional import is_instance, is_labelled
from .. import containers, unlabelled
from ..options import CallOptions, bind_to_shape
from ..step import Step, Steps, calibrate, pooled_axes
from . import arguments, attributes, dimensions, missing
from .alignment import aligned
from .regridding import regridded


def is_involved(steps: Steps, image: Any, outs: list[Any] | None) -> bool:
    """Return whether the image, an aux input or `out` is one of xarray's."""
    aux_inputs = (it for step in steps for it in step.aux_inputs.values())
    return any(map(arguments.has_labels, (image, *aux_inputs, *(outs or ()))))


def run(steps: Steps, image: Any, options: CallOptions, outs: list[Any] | None) -> list[Any]:
    """Run the steps where any array has labels, and return the results or `outs`."""
    if is_instance(image, "xarray", "Dataset"):
        return _run_on_dataset(steps, image, options, outs)
    if is_labelled(image):
        return _run_on_data_array(steps, image, options, outs)
    steps = tuple(_with_plain_aux_inputs(step, None) for step in steps)
    image = arguments.values_of(image, "image")
    if outs is None:
        return unlabelled.run(steps, image, options, None)
    nodata = _run_into(outs, [_writeable(out) for out in outs], steps, image, options)
    for out in filter(is_labelled, outs):
        attributes.describe_out(out, None, nodata)
    return outs


def _run_on_data_array(
    steps: Steps, image: Any, options: CallOptions, outs: list[Any] | None
) -> list[Any]:
    steps, grid = _located(steps, image)
    if any(step.operation.needs_calibration for step in steps):
        steps = calibrate(steps, *attributes.declared_calibrations(image), image.ndim)
    nodata = missing.declared_nodata(image) if options.nodata is None else options.nodata
    options = options._replace(nodata=nodata, validity=missing.further_validity(image))
    pixels = missing.pixels_of(image)
    steps = bind_to_shape(steps, image.shape)
    pooled = [image.dims[axis] for axis in pooled_axes(steps, image.ndim)]
    like = grid.isel(dict.fromkeys(pooled, 0), drop=True) if pooled else grid
    earlier = [step.results[0] for step in steps[:-1]]
    keeps_classes = all(step.operation.keeps_classes for step in steps)
    described = [
        attributes.attributes_after(grid, [*earlier, result], keeps_classes)
        for result in steps[-1].results
    ]

    if outs is not None:
        into = [_writeable(out, like) for out in outs]
        nodata = _run_into(outs, into, steps, pixels, options)
        for out, attrs in zip(outs, described, strict=True):
            if is_labelled(out):
                attributes.describe_out(out, attrs, nodata)
        return outs

    arrays = unlabelled.run(steps, pixels, options, None)
    results = [like.copy(deep=False, data=data) for data in arrays]
    nodata = options.types(steps, pixels.dtype).result_nodata
    for result, attrs in zip(results, described, strict=True):
        attributes.describe_result(result, image, attrs, nodata)
        dimensions.copy_spatial_dims(image, result)
    return results


def _located(steps: Steps, image: Any) -> tuple[Steps, Any]:
    """Return the steps for a DataArray's values, and a DataArray on the grid of their result."""
    plain, grid = [], image
    for step in (dimensions.located(it, image) for it in steps):
        if step.changes_grid:
            bind_to_shape((step._replace(aux_inputs={}),), grid.shape)  # checks its axes
            grid = regridded(grid, step)
        plain.append(_with_plain_aux_inputs(step, grid))
    return tuple(plain), grid


def _with_plain_aux_inputs(step: Step, image: Any) -> Step:
    """Return the step with the values of its aux inputs, aligned to the image if it has labels."""
    dims = () if image is None else image.dims
    filtered = [dims[axis] for axis in step.axes if -len(dims) <= axis < len(dims)]
    paired = step.operation.shares_nodata
    return step._replace(
        aux_inputs={
            name: arguments.values_of(it, name, image, filtered, is_paired=name in paired)
            for name, it in step.aux_inputs.items()
        }
    )


def _writeable(out: Any, like: Any = None) -> Any:
    """Return a view of the values of `out`, in the order of `like` if both have labels."""
    if not is_instance(out, "xarray", "DataArray"):
        return out
    if out.chunks is not None:
        raise TypeError("out holds a Dask array; it must be an array in memory or on disk")
    out.load()  # or the result would go into a passing copy of a file's values
    return (out if like is None else aligned(out, like, "out", like.dims, must_be_view=True)).data


def _run_into(
    outs: list[Any], into: list[Any], steps: Steps, image: Any, options: CallOptions
) -> Number | None:
    """Write the results to the values of `outs`, and return the value that marks missing ones.

    It is the fill value that `out` declares, unless the call gives another or that cannot serve.
    """
    first = next((out for out in outs if is_instance(out, "xarray", "DataArray")), None)
    if first is None:
        unlabelled.run(steps, image, options, into)
        return None
    dtype, fills = first.dtype, missing.fill_values(first)
    stored = containers.as_array(image).dtype
    if options.out_nodata is None and fills:
        with suppress(ValueError):  # it does not fit the type, or it is one of the classes
            options._replace(dtype=dtype, out_nodata=fills[0]).types(steps, stored)
            options = options._replace(out_nodata=fills[0])
    unlabelled.run(steps, image, options, into)
    return options._replace(dtype=dtype).types(steps, stored).result_nodata


def _run_on_dataset(
    steps: Steps, dataset: Any, options: CallOptions, outs: list[Any] | None
) -> list[Any]:
    """Filter each variable that has the filtered dimensions, and keep the others as they are."""
    if any(step.dims is None or not all(isinstance(d, str) for d in step.dims) for step in steps):
        raise ValueError("the variables of a Dataset share no order of axes; give axes by name")
    variables = dict(dataset.data_vars)
    for variable in variables.values():
        dimensions.copy_spatial_dims(dataset, variable)
    names = [name for name, variable in variables.items() if _is_filtered(variable, steps)]
    if not names:
        raise ValueError(
            f"no variable of the Dataset has the dimensions to filter; it has "
            f"{tuple(dataset.dims)}, so name those among them in axes"
        )
    # Everything is looked up first, so that a mistake is found before `out` is written.
    jobs = [
        (
            tuple(_for_variable(step, name) for step in steps),
            variables[name],
            options,
            outs and [_variable(out, name, "out") for out in outs],
        )
        for name in names
    ]
    filtered = [_run_on_data_array(*job) for job in jobs]
    if outs is not None:
        for out, results in zip(outs, zip(*filtered, strict=True), strict=True):
            for name, result in zip(names, results, strict=True):
                variable = out.variables[name]
                variable.attrs, variable.encoding = result.attrs, result.encoding
        return outs
    changed = {
        variables[names[0]].dims[axis]
        for step in steps
        if step.changes_grid
        for axis in dimensions.located(step, variables[names[0]]).axes
    }
    datasets = [
        _assembled(dataset, dict(zip(names, results, strict=True)), changed)
        for results in zip(*filtered, strict=True)
    ]
    for result in datasets:
        dimensions.copy_spatial_dims(dataset, result)
    return datasets


def _assembled(dataset: Any, results: dict[Hashable, Any], changed: set[Hashable]) -> Any:
    """Return a Dataset with the filtered variables, whose `changed` dimensions are a new grid."""
    if changed:
        for name, variable in dataset.data_vars.items():
            if name not in results and changed & set(variable.dims):
                raise ValueError(
                    f"the variable {name!r} cannot follow the others to their new grid; drop it"
                )
        coords = {name: it.variable for one in results.values() for name, it in one.coords.items()}
        dataset = dataset.drop_dims(changed).assign_coords(coords)
    return dataset.assign({name: it.variable for name, it in results.items()})


def _is_filtered(variable: Any, steps: Steps) -> bool:
    return np.dtype(variable.dtype.type).kind in "biufc" and all(
        set(step.dims) <= set(variable.dims) if step.dims else dimensions.spatial_dims(variable)
        for step in steps
    )


def _for_variable(step: Step, name: Hashable) -> Step:
    """Return the step for one variable. An aux input that is a Dataset gives its namesake."""
    return step._replace(
        aux_inputs={
            argument: _variable(it, name, argument) if is_instance(it, "xarray", "Dataset") else it
            for argument, it in step.aux_inputs.items()
        }
    )


def _variable(dataset: Any, name: Hashable, argument: str) -> Any:
    if not is_instance(dataset, "xarray", "Dataset") or name not in dataset.data_vars:
        raise ValueError(
            f"{argument} must be a Dataset with the variable {name!r}, as the image is"
        )
    return dataset[name]
