"""The launches of the kernels that correlate by direct or running sums."""

from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import TileLayout, padded_taps
from ....core.image import Array, Border, Source, Target
from ....core.masks import Blend, DenseMask, SeparableMask, Weights
from ..plane_fit import PlaneFit
from .fit_arguments import set_fit
from .layout import Needs, lay_out_dense
from .passes import ONE_TAP, Pass

_WORK_BESIDE_TAPS = 16  # the cost of fetching and emitting a pixel, in multiplications


class Partial(NamedTuple):
    """The role of a launch that computes one pass of one term, and not a finished result.

    `term` names a `Term` of kernels/linear/normalised.cuh. The launch raises the flag
    `missing_found`, if it has one, when it meets a missing pixel.
    """

    term: str
    missing_found: Array | None = None


def launch_separable(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    step: Pass,
    layout: TileLayout,
    blend: Blend | None,
    partial: Partial | None,
) -> None:
    """Correlate along the one or two axes of a pass, in one launch."""
    mask = step.mask
    launch, taps = _prepare_separable(backend, "separable", source, step)
    _set_weights(launch, taps, np.abs(taps), averages=mask.averages)
    set_linear(launch, source, target, mask.averages, blend, partial)
    launch.run(layout, sum(mask.shape) + _WORK_BESIDE_TAPS)


def launch_wide(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    step: Pass,
    layout: TileLayout,
    blend: Blend | None,
    partial: Partial | None,
) -> None:
    """Do what `launch_separable` does, with the running sums of the pass."""
    assert step.sums is not None
    mask = step.mask
    launch = Launch(backend, "wide", source.work_dtype, source.pixels.shape, step.axes)
    axes = launch.arguments.y, launch.arguments.x
    counts, taps = _concatenate_taps(mask, False)
    zero_sums, work = (False, *mask.zero_sums)[-2:], _WORK_BESIDE_TAPS
    for axis, count, zero_sum, sums in zip(axes, counts, zero_sums, step.sums, strict=True):
        axis.taps, axis.zero_sum = count, zero_sum
        work += count if sums is None else round(sums.multiplications) + _WORK_BESIDE_TAPS
        if sums is not None:
            assert sums.tables.dtype == source.work_dtype
            tables = launch.address(backend.upload(sums.tables))
            axis.sums = sums.rank, sums.block, sums.whole_blocks, sums.gain, tables
    _set_weights(launch, taps, np.abs(taps), averages=mask.averages)
    set_linear(launch, source, target, mask.averages, blend, partial)
    launch.run(layout, work)


def launch_fitted(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    step: Pass,
    layout: TileLayout,
    blend: Blend | None,
    fit: PlaneFit,
) -> None:
    """Do what `launch_separable` does, with local planes in place of missing pixels."""
    mask = step.mask
    launch, taps = _prepare_separable(backend, "fitted_separable", source, step)
    arguments = launch.arguments
    taps_y, taps_x = arguments.taps_y, arguments.taps_x
    arguments.mask = (0, 0, False), (0, taps_y, False), (taps_y, taps_x, False), mask.total
    lines = (taps, ONE_TAP, *fit.window.taps)
    launch.set_weights(arguments.weights, np.concatenate(lines))
    set_fit(launch, source, fit, step.axes, list(accumulate(map(len, lines[:-1]))))
    set_linear(launch, source, target, mask.averages, blend)
    launch.run(layout, sum(mask.shape) + _WORK_BESIDE_TAPS)


def _prepare_separable(
    backend: CompiledBackend, kernel: str, source: Source, step: Pass
) -> tuple[Launch, Weights]:
    """Return a launch, and its taps along y followed by those along x."""
    launch = Launch(backend, kernel, source.work_dtype, source.pixels.shape, step.axes)
    arguments = launch.arguments
    (arguments.taps_y, arguments.taps_x), taps = _concatenate_taps(step.mask, launch.is_specialised)
    arguments.zero_sum_y, arguments.zero_sum_x = (False, *step.mask.zero_sums)[-2:]
    return launch, taps


def launch_dense(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    axes: tuple[int, ...],
    mask: DenseMask,
    blend: Blend | None,
    partial: Partial | None,
) -> None:
    """Correlate along `axes` with any mask, in one launch."""
    launch = Launch(backend, "dense", source.work_dtype, source.pixels.shape, axes)
    arguments = launch.arguments
    weights = mask.weights.reshape((1, 1, *mask.shape)[-3:])
    arguments.taps_z, arguments.taps_y, arguments.taps_x = weights.shape
    needs = needed_planes(source, mask.averages, blend, partial)
    layout = lay_out_dense(
        backend.limits, source.work_dtype.itemsize, launch.image, weights.shape[1:], needs
    )
    order = (0, 2, 1) if layout.slots["slides_down"] else (0, 1, 2)
    lists = (it.reshape(weights.shape).transpose(order) for it in (weights, mask.magnitudes))
    _set_weights(launch, *map(np.ravel, lists), averages=mask.averages)
    set_linear(launch, source, target, mask.averages, blend, partial)
    launch.run(layout, weights.size + _WORK_BESIDE_TAPS)


def needed_planes(
    source: Source, averages: bool, blend: Blend | None, partial: Partial | None = None
) -> Needs:
    """Return the planes that a launch needs to correct for missing pixels and to blend."""
    corrects = source.may_have_missing and partial is None
    return Needs(work=corrects or blend is not None, mean=corrects and not averages)


def _set_weights(launch: Launch, weights: Weights, magnitudes: Weights, *, averages: bool) -> None:
    """Pass the weights w to the kernel, followed by |w| unless the mask averages."""
    if not averages:
        launch.arguments.linear.absolute_at = weights.size
        weights = np.concatenate((weights, magnitudes))
    launch.set_weights(launch.arguments.weights, weights)


def set_linear(
    launch: Launch,
    source: Source,
    target: Target,
    averages: bool,
    blend: Blend | None,
    partial: Partial | None = None,
) -> None:
    """Fill in the `Linear` struct that all direct kernels share, except for its planes."""
    linear = launch.arguments.linear
    launch.read(linear.source, source)
    launch.write(linear.target, target)
    linear.averages = averages
    if blend is not None:
        launch.read(linear.addend, blend.addend._replace(border=Border()))
        linear.gain, linear.addend_gain = blend.gain, blend.addend_gain
    if partial is not None:
        linear.is_partial, linear.term = True, sources.enum("Term")[partial.term]
        if partial.missing_found is not None:
            linear.missing_found = launch.address(partial.missing_found)


@lru_cache(maxsize=32)
def _concatenate_taps(mask: SeparableMask, pads: bool) -> tuple[list[int], Weights]:
    """Return the counts along y and x, and those taps. A 1-D mask has a single 1 along y."""
    lines = [padded_taps(line) if pads else line for line in (ONE_TAP, *mask.taps)[-2:]]
    return [len(line) for line in lines], np.concatenate(lines)
