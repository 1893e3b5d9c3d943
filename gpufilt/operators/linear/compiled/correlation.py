"""Launches the linear kernels. kernels/linear/normalised.cuh explains the terms."""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import TileLimits
from ....backends.fft import MIN_SUPPORT
from ....core.dtypes import FLOAT64
from ....core.image import Array, Border, Source, Target
from ....core.masks import Blend, DenseMask, SeparableMask, Weights
from .. import primitives
from ..primitives import Method
from . import costs, overlap_save
from . import layout as linear_layout
from .fft_blocks import blocks_for
from .fft_stages import is_surely_all_valid
from .layout import Layout, Needs

_ONE_TAP = np.ones(1)
_IDENTITY = SeparableMask([_ONE_TAP])
_WORK_BESIDE_TAPS = 16  # fetching and emitting a pixel, in multiplications
_WIDE_ENOUGH = 32  # for an axis to fill the width of a tile


class _Pass(NamedTuple):
    """One launch's share of a separable mask."""

    axes: tuple[int, ...]
    mask: SeparableMask
    by_transform: bool = False


class _Partial(NamedTuple):
    """Marks a launch that yields one term, or a step towards it."""

    term: str
    missing_found: Array
    only_for_missing: bool = False


def _assumes_missing(backend: CompiledBackend, source: Source) -> bool:
    """Whether a transform would pay for holes, because it may not wait to learn of none."""
    return source.may_have_missing and not backend.may_wait


@primitives.correlate_dense.compiled
def _correlate_dense(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    mask: DenseMask,
    method: Method = "auto",
) -> None:
    problem = backend.limits, source.pixels.shape, mask.shape
    if method == "fft" or (
        method == "auto" and costs.dense_pays(*problem, _assumes_missing(backend, source))
    ):
        overlap_save.correlate(backend, source, target, mask.weights, costs.best(*problem))
    else:
        axes = tuple(range(source.pixels.ndim)[-len(mask.shape) :])
        _dense(backend, source, target, axes, mask, None, None)


@primitives.correlate_separable.compiled
def _correlate_separable(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    mask: SeparableMask,
    blend: Blend | None = None,
    method: Literal["auto", "direct"] = "auto",
) -> None:
    needs = _needs(source, mask.averages, blend)
    layout = target.pixels.shape, target.pixels.strides
    choice = method, _assumes_missing(backend, source)
    passes = _passes(backend.limits, source.work_dtype.itemsize, *layout, mask, needs, *choice)
    if len(passes) == 1 and not passes[0].by_transform:
        _run_pass(backend, source, target, passes[0], blend, None)
        return
    transforms = any(step.by_transform for step in passes)
    if not source.may_have_missing or (transforms and is_surely_all_valid(backend, source)):
        if blend is not None and passes[-1].by_transform:  # only kernels blend
            passes = [*passes, _Pass(passes[-1].axes[-1:], _IDENTITY)]
        partial = _Partial("values", backend.zeros((1,), np.dtype(np.int32)))
        source = _run_passes(backend, source, passes[:-1], partial)
        _run_pass(backend, source, target, passes[-1], blend, partial)
    elif transforms and _is_resolved(mask):
        _run_terms(backend, source._replace(work_dtype=FLOAT64), target, passes, True, blend, True)
    else:
        _run_terms(backend, source, target, passes, mask.averages and not transforms, blend)


def _is_resolved(mask: SeparableMask) -> bool:
    """Whether a valid pixel's own weight is enough to divide a transform's noise by."""
    centre = math.prod(taps[len(taps) // 2] for taps in mask.taps)
    return mask.averages and centre > MIN_SUPPORT * mask.total


@lru_cache(maxsize=64)
def _passes(
    limits: TileLimits,
    itemsize: int,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    mask: SeparableMask,
    needs: Needs,
    method: str,
    assumes_missing: bool,
) -> list[_Pass]:
    """The two innermost axes of the mask together if that pays, and the others one by one."""
    by_depth = sorted(range(len(shape)), key=lambda axis: -abs(strides[axis]))
    taps = dict(enumerate(mask.taps, start=len(shape) - len(mask.taps)))
    filtered = [axis for axis in by_depth if axis in taps and not _is_identity(taps[axis])]
    filtered = filtered or [len(shape) - 1]

    def along(*axes: int) -> _Pass:
        lines = {axis: taps[axis] for axis in axes}
        if len(axes) == 1 and len(shape) > 1:  # tiles have two axes: take a long one near by
            others = [axis for axis in reversed(by_depth) if axis not in axes]
            partner = max(others, key=lambda axis: min(shape[axis], _WIDE_ENOUGH))
            axes = tuple(axis for axis in by_depth if axis in (*axes, partner))
        return _Pass(axes, SeparableMask(lines.get(axis, _ONE_TAP) for axis in axes))

    def alone(axis: int) -> _Pass:
        line = (*shape[:axis], *shape[axis + 1 :], shape[axis])
        pays = costs.line_pays(limits, line, len(taps[axis]), assumes_missing)
        return along(axis)._replace(by_transform=method == "auto" and pays)

    singles = [alone(axis) for axis in filtered]
    if len(filtered) > 1 and not any(step.by_transform for step in singles[-2:]):
        pair = along(*filtered[-2:])
        if _fused_layout(limits, itemsize, shape, pair, needs):
            return [pair, *singles[:-2]]
    return singles[::-1]


def _is_identity(taps: Weights) -> bool:
    return len(taps) == 1 and taps[0] == 1


def _run_terms(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    passes: list[_Pass],
    averages: bool,
    blend: Blend | None,
    transforms_all: bool = False,
) -> None:
    """Filter each term through all passes, then join them.

    Asking a GPU whether it met a hole would mean waiting for it. So all terms are launched, and
    those after the first return at once unless it raised a flag. Unless `transforms_all`, only the
    first goes through transforms: it is not divided by anything if `averages` is false.
    """
    expects_missing = source.border.is_missing or transforms_all
    missing_found = backend.upload(np.array([expects_missing], np.int32))
    direct = [step._replace(by_transform=False) for step in passes]
    one_pixel = source.part((slice(1),) * source.pixels.ndim)._replace(border=Border("nearest"))
    others = ("ones", "support") if averages else ("support", "magnitudes", "missing")
    shape = source.pixels.shape
    launch = Launch(backend, "join_terms", source.work_dtype, shape, passes[0].axes)
    for term in ("values", *others):
        start = one_pixel if term == "ones" else source
        route = passes if term == "values" or (transforms_all and term == "support") else direct
        result = _run_passes(backend, start, route, _Partial(term, missing_found, term != "values"))
        launch.read(
            launch.arguments.terms[sources.enum("Term")[term]],
            Source(result.pixels, source.work_dtype),
        )
    launch.arguments.linear.missing_found = launch.address(missing_found)
    layout = linear_layout.join_terms(
        backend.limits, source.work_dtype.itemsize, launch.image, _needs(source, averages, blend)
    )
    _run(launch, layout, source, target, averages, blend, 0)


def _run_passes(
    backend: CompiledBackend, source: Source, passes: list[_Pass], partial: _Partial
) -> Source:
    """One term after these passes, with the border that the next pass must see.

    Extending along one axis commutes with filtering along another, so intermediates need no halo.
    Only a constant border changes: it is filtered too.
    """
    border, term = source.border, partial.term
    is_absolute = term not in ("values", "missing")
    outside = {
        "values": 0.0 if border.is_missing else border.cval,
        "magnitudes": 0.0 if border.is_missing else border.cval,
        "support": float(not border.is_missing),
        "missing": float(border.is_missing),
        "ones": 1.0,
    }[term]
    for step in passes:
        result = backend.empty(source.pixels.shape, source.work_dtype)
        _run_pass(backend, source, Target(result), step, None, partial)
        taps = step.mask.taps
        outside *= math.prod(np.abs(t).sum() for t in taps) if is_absolute else step.mask.total
        source = Source(result, source.work_dtype, Border(border.mode, outside))
        # From now on the pixels are the term itself, and only the choice of weights remains.
        partial = partial._replace(term="magnitudes" if is_absolute else "values")
    return source


def _run_pass(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    step: _Pass,
    blend: Blend | None,
    partial: _Partial | None,
) -> None:
    mask = step.mask
    if step.by_transform:
        assert partial is not None
        _transform_lines(backend, source, target, step, partial)
        return
    needs = _needs(source, mask.averages, blend, partial)
    layout = _fused_layout(
        backend.limits, source.work_dtype.itemsize, source.pixels.shape, step, needs
    )
    if layout is None:  # a single long axis, which the dense kernel takes in chunks
        weights = np.multiply.outer(*mask.taps) if len(mask.taps) == 2 else mask.taps[0]
        _dense(backend, source, target, step.axes, DenseMask(weights), blend, partial)
        return
    launch = Launch(backend, "separable", source.work_dtype, source.pixels.shape, step.axes)
    arguments = launch.arguments
    arguments.taps_y, arguments.taps_x = (1, *mask.shape)[-2:]
    arguments.zero_sum_y, arguments.zero_sum_x = (False, *mask.zero_sums)[-2:]
    _set_weights(launch, _end_to_end(mask), mask.averages)
    _run(launch, layout, source, target, mask.averages, blend, sum(mask.shape), partial)


def _transform_lines(
    backend: CompiledBackend, source: Source, target: Target, step: _Pass, partial: _Partial
) -> None:
    """It does not take |w| for w, and so serves the other terms only of a mask that averages."""
    axis, taps = max(zip(step.axes, step.mask.taps, strict=True), key=lambda pair: len(pair[1]))
    strides = target.pixels.strides
    others = sorted(set(range(len(strides))) - {axis}, key=lambda other: -abs(strides[other]))
    source = source.viewed(lambda array: array.transpose(*others, axis))
    target = target.viewed(lambda array: array.transpose(*others, axis))
    lengths = costs.by_transform(backend.limits, source.pixels.shape, taps.shape).lengths
    overlap_save.correlate_view(
        backend,
        source,
        target,
        overlap_save.MaskResponse(taps),
        blocks_for(lengths, taps.shape),
        "valid" if partial.term == "support" else "values",
        partial.missing_found,
    )


@lru_cache(maxsize=32)
def _end_to_end(mask: SeparableMask) -> Weights:
    return np.concatenate((_ONE_TAP, *mask.taps)[-2:])


def _fused_layout(
    limits: TileLimits, itemsize: int, shape: tuple[int, ...], step: _Pass, needs: Needs
) -> Layout | None:
    image = (1, *(shape[axis] for axis in step.axes))[-2:]
    return linear_layout.separable(limits, itemsize, image, (1, *step.mask.shape)[-2:], needs)


def _dense(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    axes: tuple[int, ...],
    mask: DenseMask,
    blend: Blend | None,
    partial: _Partial | None,
) -> None:
    launch = Launch(backend, "dense", source.work_dtype, source.pixels.shape, axes)
    arguments = launch.arguments
    weights = mask.weights.reshape((1, 1, *mask.shape)[-3:])
    arguments.taps_z, arguments.taps_y, arguments.taps_x = weights.shape
    needs = _needs(source, mask.averages, blend, partial)
    layout = linear_layout.dense(
        backend.limits, source.work_dtype.itemsize, launch.image, weights.shape[1:], needs
    )
    if layout.own["slides_down"]:
        weights = weights.swapaxes(1, 2)
    _set_weights(launch, weights.ravel(), mask.averages)
    _run(launch, layout, source, target, mask.averages, blend, weights.size, partial)


def _needs(
    source: Source, averages: bool, blend: Blend | None, partial: _Partial | None = None
) -> Needs:
    corrects = source.may_have_missing and partial is None
    return Needs(work=corrects or blend is not None, mean=corrects and not averages)


def _set_weights(launch: Launch, weights: Weights, averages: bool) -> None:
    if not averages:
        launch.arguments.linear.absolute_at = weights.size
        weights = np.concatenate((weights, np.abs(weights)))
    launch.set_weights(launch.arguments.weights, weights)


def _run(
    launch: Launch,
    layout: Layout,
    source: Source,
    target: Target,
    averages: bool,
    blend: Blend | None,
    taps: int,
    partial: _Partial | None = None,
) -> None:
    linear = launch.arguments.linear
    launch.read(linear.source, source)
    launch.write(linear.target, target)
    linear.averages = averages
    if blend is not None:
        launch.read(linear.addend, blend.addend._replace(border=Border()))
        linear.gain, linear.addend_gain = blend.gain, blend.addend_gain
    if partial is not None:
        linear.is_partial, linear.term = True, sources.enum("Term")[partial.term]
        linear.missing_found = launch.address(partial.missing_found)
        linear.only_for_missing = partial.only_for_missing
    for name, slot in layout.linear.items():
        setattr(linear, name, slot)
    for name, value in layout.own.items():
        setattr(launch.arguments, name, value)
    launch.run_tiles(layout.tile, layout.scratch.size, launch.workers(taps + _WORK_BESIDE_TAPS))
