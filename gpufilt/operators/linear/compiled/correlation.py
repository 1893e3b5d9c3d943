"""The correlation primitives, which choose between direct sums and transforms.

A separable mask may take several passes. Missing pixels then need several sums, called terms, which
kernels/linear/normalised.cuh defines.
"""

import math
from typing import Literal

import numpy as np

from ....backends.base import temporary_image
from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.flags import may_be_raised, new_flag
from ....backends.compiled.launch import Launch
from ....backends.fft import MIN_SUPPORT
from ....core.dtypes import FLOAT64
from ....core.image import Border, Source, Target
from ....core.masks import Blend, DenseMask, SeparableMask
from .. import primitives
from ..primitives import Method
from . import costs, overlap_save
from .direct import Partial, launch_dense, launch_separable, launch_wide, needed_planes, set_linear
from .fft_survey import Survey, survey_image
from .folding import folded, folded_dense
from .passes import ONE_TAP, Pass, Planning, lay_out_pass, plan_passes, with_survey

_IDENTITY = SeparableMask([ONE_TAP])


def dense_takes_transforms(
    backend: CompiledBackend, source: Source, mask: DenseMask, survey: Survey | None = None
) -> bool:
    """Return whether the method "auto" comes down to "fft" for this mask and these pixels."""
    has_missing = bool(survey and survey.has_missing)
    widens = bool(survey and survey.needs_float64) and source.work_dtype != FLOAT64
    shape, window = source.pixels.shape, folded_dense(mask, source).shape
    return costs.dense_pays(backend.limits, shape, window, source.border.mode, has_missing, widens)


def plan_separable(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    mask: SeparableMask,
    blend: Blend | None,
    method: Planning = "auto",
    has_missing: bool = False,
) -> list[Pass]:
    """Return the passes in which a separable mask filters this source."""
    return plan_passes(
        backend.limits,
        source.work_dtype.itemsize,
        target.pixels.shape,
        target.pixels.strides,
        mask,
        needed_planes(source, mask.averages, blend),
        method,
        has_missing,
    )


@primitives.correlate_dense.compiled
def _correlate_dense(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    mask: DenseMask,
    method: Method = "auto",
) -> None:
    mask = folded_dense(mask, source)
    if method == "fft" or (method == "auto" and dense_takes_transforms(backend, source, mask)):
        whole = survey_image(backend, source, mask.shape)
        if method == "fft" or dense_takes_transforms(backend, source, mask, whole):
            overlap_save.correlate(backend, source, target, mask, whole)
            return
    axes = tuple(range(source.pixels.ndim)[-len(mask.shape) :])
    launch_dense(backend, source, target, axes, mask, None, None)


@primitives.correlate_separable.compiled
def _correlate_separable(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    mask: SeparableMask,
    blend: Blend | None = None,
    method: Literal["auto", "direct"] = "auto",
) -> None:
    if mask.averages or not source.may_have_missing:  # the folds of |w| are not |those of w|
        mask = folded(backend.limits, source, mask)
    passes = plan_separable(backend, source, target, mask, blend, method)
    survey = None
    if any(step.by_transform for step in passes):
        survey = survey_image(backend, source, mask.shape)
        if survey.has_missing and backend.limits.is_gpu:
            passes = plan_separable(backend, source, target, mask, blend, method, has_missing=True)
        if survey.has_missing and _is_resolved(mask) and any(it.by_transform for it in passes):
            source = source._replace(work_dtype=FLOAT64)  # and running sums need other tables
            is_gpu = backend.limits.is_gpu
            passes = plan_separable(backend, source, target, mask, blend, method, is_gpu)
    if survey and any(step.by_transform for step in passes):
        _run_with_transforms(backend, source, target, mask, with_survey(passes, survey), blend)
    elif len(passes) == 1:
        _run_pass(backend, source, target, passes[0], blend, None)
    else:
        has_missing = source.border.is_missing or (survey is not None and survey.has_missing)
        _run_split(backend, source, target, mask, passes, blend, has_missing)


def _run_split(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    mask: SeparableMask,
    passes: list[Pass],
    blend: Blend | None,
    has_missing: bool,
) -> None:
    """Run several direct passes. Unless pixels are known to be missing, the first looks for some.

    A GPU is waited for after that pass, so the call returns while the others still run.
    """
    is_unknown = source.may_have_missing and not has_missing
    flag = new_flag(backend) if is_unknown else None
    values = _run_passes(backend, source, passes[:1], Partial("values", flag))
    if has_missing or (is_unknown and may_be_raised(backend, flag)):
        values = _run_passes(backend, values, passes[1:], Partial("values"))
        _join_terms(backend, source, target, values, passes, mask.averages, blend)
    else:
        _run_values(backend, values, target, passes[1:], blend, Partial("values"))


def _run_with_transforms(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    mask: SeparableMask,
    passes: list[Pass],
    blend: Blend | None,
) -> None:
    """Run passes that have their surveys, and of which some are transforms.

    With holes, a resolved mask needs float64. Of any other, only the values go through transforms.
    Their noise is then harmless, because the formula for such masks never divides them.
    """
    assert passes[0].survey is not None
    if not passes[0].survey.has_missing:
        _run_values(backend, source, target, passes, blend, Partial("values"))
        return
    values = _run_passes(backend, source, passes, Partial("values"))
    _join_terms(backend, source, target, values, passes, _is_resolved(mask), blend)


def correlate_valid_pixels(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    mask: SeparableMask,
    blend: Blend | None,
    partial: Partial,
    survey: Survey | None,
) -> None:
    """Correlate with 0 in place of missing pixels. Without a survey it takes no transforms."""
    mask = folded(backend.limits, source, mask)
    passes = plan_separable(backend, source, target, mask, blend, "auto" if survey else "direct")
    if survey:
        passes = with_survey(passes, survey)
    _run_values(backend, source, target, passes, blend, partial)


def _run_values(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    passes: list[Pass],
    blend: Blend | None,
    partial: Partial,
) -> None:
    """Filter the term "values" through all passes, into the target."""
    if blend is not None and passes[-1].by_transform:  # a transform cannot blend
        passes = [*passes, Pass(passes[-1].axes[-1:], _IDENTITY)]
    if len(passes) > 1:
        source, partial = _run_passes(backend, source, passes[:-1], partial), Partial("values")
    _run_pass(backend, source, target, passes[-1], blend, partial)


def _is_resolved(mask: SeparableMask) -> bool:
    """Return whether the mask averages, with a centre weight well above a transform's noise."""
    centre = math.prod(taps[len(taps) // 2] for taps in mask.taps)
    return mask.averages and centre > MIN_SUPPORT * mask.total


def _join_terms(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    values: Source,
    passes: list[Pass],
    averages: bool,
    blend: Blend | None,
) -> None:
    """Filter the other terms through all passes, and join them with the filtered `values`."""
    direct = [step._replace(by_transform=False) for step in passes]
    if averages:
        one_pixel = source.part((slice(1),) * source.pixels.ndim)._replace(border=Border("nearest"))
        routes = {"ones": (one_pixel, direct), "support": (source, passes)}
    else:
        routes = dict.fromkeys(("support", "magnitudes", "missing"), (source, direct))
    terms = {term: _run_passes(backend, *route, Partial(term)) for term, route in routes.items()}
    launch = Launch(backend, "join_terms", source.work_dtype, source.pixels.shape, passes[0].axes)
    for term, image in (terms | {"values": values}).items():
        field = launch.arguments.terms[sources.enum("Term")[term]]
        launch.read(field, image._replace(border=Border()))
    set_linear(launch, source, target, averages, blend)
    launch.run_with_planes(*needed_planes(source, averages, blend).planes)


def _run_passes(
    backend: CompiledBackend, source: Source, passes: list[Pass], partial: Partial
) -> Source:
    """Filter one term through `passes`. Return it with the border that a further pass must see.

    Extending along one axis commutes with filtering along another, so intermediates need no halo.
    Only a constant border changes, because its value is filtered too.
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
        target, filtered = temporary_image(backend, source)
        _run_pass(backend, source, target, step, None, partial)
        taps = step.mask.taps
        outside *= math.prod(np.abs(t).sum() for t in taps) if is_absolute else step.mask.total
        source = filtered._replace(border=Border(border.mode, outside))
        # From now on the pixels are the term itself, and only the choice of weights remains.
        partial = Partial("magnitudes" if is_absolute else "values")
    return source


def _run_pass(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    step: Pass,
    blend: Blend | None,
    partial: Partial | None,
) -> None:
    """Run one pass: by transforms, by a separable kernel, or else by the dense kernel."""
    mask = step.mask
    if step.by_transform:
        assert partial is not None
        _transform_lines(backend, source, target, step, partial)
        return
    needs = needed_planes(source, mask.averages, blend, partial)
    layout = lay_out_pass(
        backend.limits, source.work_dtype.itemsize, source.pixels.shape, step, needs
    )
    if layout is None:  # the mask has one long axis, which the dense kernel takes in chunks
        weights = np.multiply.outer(*mask.taps) if len(mask.taps) == 2 else mask.taps[0]
        launch_dense(backend, source, target, step.axes, DenseMask(weights), blend, partial)
    elif step.sums:
        launch_wide(backend, source, target, step, layout, blend, partial)
    else:
        launch_separable(backend, source, target, step, layout, blend, partial)


def _transform_lines(
    backend: CompiledBackend, source: Source, target: Target, step: Pass, partial: Partial
) -> None:
    """Run a pass along one axis by overlap-save.

    It always uses w and never |w|, so it serves the support term only if the mask averages.
    """
    axis, taps = max(zip(step.axes, step.mask.taps, strict=True), key=lambda pair: len(pair[1]))
    strides = target.pixels.strides
    others = sorted(set(range(len(strides))) - {axis}, key=lambda other: -abs(strides[other]))
    source = source.viewed(lambda array: array.transpose(*others, axis))
    target = target.viewed(lambda array: array.transpose(*others, axis))
    response = overlap_save.MaskResponse(DenseMask(taps))
    blocks = overlap_save.blocks_for(backend, source, taps.shape)
    if partial.term == "values":
        assert step.survey is not None
        overlap_save.correlate_values(backend, source, target, response, blocks, step.survey)
    else:  # the support, which is "magnitudes" after its first pass
        view = "valid" if partial.term == "support" else "values"
        overlap_save.correlate_view(backend, source, target, response, blocks, view)
