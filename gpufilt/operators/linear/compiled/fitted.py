"""Correlation with a local plane in place of missing pixels.

A short separable mask fits its planes within the tiles that have missing pixels. Any other filter
runs as if nothing were missing, and `fit_by_terms` then corrects the results that were affected.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ....backends.compiled.backend import CompiledBackend
from ....core.image import Source, Target
from ....core.masks import Blend, DenseMask, SeparableMask
from .. import primitives
from ..plane_fit import PlaneFit
from . import costs
from .correlation import correlate_valid_pixels, dense_takes_transforms, plan_separable
from .direct import Partial, launch_dense, launch_fitted
from .fft_blocks import cut_into_blocks
from .fft_survey import Survey, survey_image
from .layout import Needs
from .overlap_save import MaskResponse, correlate_values
from .passes import lay_out_pass
from .plane_terms import TermFilter, fit_by_terms, has_missing

_FOR_A_FIT = Needs(work=True, mean=False, fit=True)


@primitives.correlate_fitted.compiled
def _correlate_fitted(
    backend: CompiledBackend,
    source: Source,
    targets: Sequence[Target],
    masks: Sequence[SeparableMask | DenseMask],
    fit: PlaneFit,
    blend: Blend | None = None,
) -> None:
    remaining = [
        (mask, target)
        for mask, target in zip(masks, targets, strict=True)
        if not _fit_in_one_launch(backend, source, target, mask, fit, blend)
    ]
    if not remaining:
        return
    if not source.may_have_missing or (backend.may_wait and not has_missing(backend, source)):
        for mask, target in remaining:
            if isinstance(mask, DenseMask):
                primitives.correlate_dense(backend, source, target, mask)
            else:
                primitives.correlate_separable(backend, source, target, mask, blend)
        return

    survey = None
    if any(_takes_transforms(backend, source, target, mask, blend) for mask, target in remaining):
        window = [min(sides) for sides in zip(*(mask.shape for mask in masks), strict=True)]
        survey = survey_image(backend, source, window)
    missing_found = backend.upload(np.array([source.border.is_missing], np.int32))
    partial = Partial("values", missing_found)
    for mask, target in remaining:
        _correlate_valid(backend, mask, blend, source, target, partial, survey)
    if survey is None or survey.has_missing:
        filters = [_term_filter(backend, target, mask, blend) for mask, target in remaining]
        is_unknown = survey is None and not backend.may_wait
        fit_by_terms(backend, source, filters, fit, survey, missing_found if is_unknown else None)


def _fit_in_one_launch(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    mask: SeparableMask | DenseMask,
    fit: PlaneFit,
    blend: Blend | None,
) -> bool:
    """Correlate and return True, if the mask takes one launch whose tiles cover the fit's reach."""
    if isinstance(mask, DenseMask) or mask.shape != tuple(2 * r + 1 for r in fit.reach):
        return False
    step, *others = plan_separable(backend, source, target, mask, blend)
    if others or step.by_transform:
        return False
    if not source.may_have_missing:
        primitives.correlate_separable(backend, source, target, mask, blend)
        return True
    itemsize = source.work_dtype.itemsize
    layout = lay_out_pass(backend.limits, itemsize, source.pixels.shape, step, _FOR_A_FIT)
    if layout is not None:
        launch_fitted(backend, source, target, step, layout, blend, fit)
    return layout is not None


def _takes_transforms(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    mask: SeparableMask | DenseMask,
    blend: Blend | None,
) -> bool:
    if isinstance(mask, DenseMask):
        return dense_takes_transforms(backend, source, mask)
    return any(step.by_transform for step in plan_separable(backend, source, target, mask, blend))


def _correlate_valid(
    backend: CompiledBackend,
    mask: SeparableMask | DenseMask,
    blend: Blend | None,
    source: Source,
    target: Target,
    partial: Partial,
    survey: Survey | None,
) -> None:
    """Correlate with 0 in place of missing pixels. Without a survey it takes no transforms."""
    if isinstance(mask, SeparableMask):
        correlate_valid_pixels(backend, source, target, mask, blend, partial, survey)
    elif survey is not None:
        plan = costs.plan_dense(backend.limits, source.pixels.shape, mask.shape)
        blocks = cut_into_blocks(plan.lengths, mask.shape)._replace(rows_only=plan.rows_only)
        correlate_values(backend, source, target, MaskResponse(mask.weights), blocks, survey)
    else:
        axes = tuple(range(source.pixels.ndim)[-len(mask.shape) :])
        launch_dense(backend, source, target, axes, mask, None, partial)


def _term_filter(
    backend: CompiledBackend, target: Target, mask: SeparableMask | DenseMask, blend: Blend | None
) -> TermFilter:
    apply = functools.partial(_correlate_valid, backend, mask, None)
    factors = mask.taps if isinstance(mask, SeparableMask) else [mask.weights]
    gain = math.prod(float(np.abs(weights).sum()) for weights in factors)
    return TermFilter(apply, target, mask.total, mask.moments, gain, blend)
