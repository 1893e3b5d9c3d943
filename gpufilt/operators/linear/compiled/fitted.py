"""Correlation with a local plane in place of missing pixels.

A short separable mask fits its planes within the tiles that have missing pixels. Any other filter
runs as if nothing were missing. If something was, a separable mask that is not too long runs again
as a short one does, and `fit_by_terms` corrects the affected results of the others.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.flags import may_be_raised, new_flag
from ....core.image import Array, Source, Target
from ....core.masks import Blend, DenseMask, SeparableMask
from .. import primitives
from ..plane_fit import PlaneFit
from .correlation import correlate_valid_pixels, dense_takes_transforms, plan_separable
from .direct import Partial, launch_dense, launch_fitted
from .fft_survey import Survey, survey_image
from .folding import folded, folded_dense
from .layout import Needs
from .overlap_save import correlate_mask_values
from .passes import lay_out_pass
from .plane_terms import TermFilter, fit_by_terms

_FOR_A_FIT = Needs(work=True, mean=False, fit=True)
_LONGEST_IN_TILES = 450  # taps; from about here, terms are quicker even for a few holes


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
        if not (
            _is_short(backend, source, target, mask, blend)
            and _fit_in_tiles(backend, source, target, mask, fit, blend)
        )
    ]
    if not remaining:
        return
    if not source.may_have_missing:
        for mask, target in remaining:
            if isinstance(mask, DenseMask):
                primitives.correlate_dense(backend, source, target, mask)
            else:
                primitives.correlate_separable(backend, source, target, mask, blend)
        return

    survey = flag = None
    if any(_takes_transforms(backend, source, target, mask, blend) for mask, target in remaining):
        window = [min(sides) for sides in zip(*(mask.shape for mask in masks), strict=True)]
        survey = survey_image(backend, source, window)
    elif not source.border.is_missing:
        flag = new_flag(backend)
    for mask, target in remaining:
        _correlate_valid(backend, mask, blend, source, target, survey, flag)
    if survey.has_missing if survey else flag is None or may_be_raised(backend, flag):
        filters = [
            _term_filter(backend, target, mask, blend)
            for mask, target in remaining
            if not _fit_in_tiles(backend, source, target, mask, fit, blend)
        ]
        if filters:
            fit_by_terms(backend, source, filters, fit, survey)


def _is_short(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    mask: SeparableMask | DenseMask,
    blend: Blend | None,
) -> bool:
    """Return whether an image that may have missing pixels is best summed tap by tap anyway."""
    if isinstance(mask, DenseMask) or not source.may_have_missing:
        return False
    if not backend.limits.is_gpu and folded(backend.limits, source, mask) is not mask:
        return False  # to look for holes first costs a CPU no wait
    passes = plan_separable(backend, source, target, mask, blend)
    return not any(step.by_transform or step.sums for step in passes)


def _fit_in_tiles(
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
    step, *others = plan_separable(backend, source, target, mask, blend, "tap by tap")
    if others or max(mask.shape) > _LONGEST_IN_TILES:
        return False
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
    mask = folded(backend.limits, source, mask)
    return any(step.by_transform for step in plan_separable(backend, source, target, mask, blend))


def _correlate_valid(
    backend: CompiledBackend,
    mask: SeparableMask | DenseMask,
    blend: Blend | None,
    source: Source,
    target: Target,
    survey: Survey | None,
    missing_found: Array | None = None,
) -> None:
    """Correlate with 0 in place of missing pixels. Without a survey it takes no transforms."""
    partial = Partial("values", missing_found)
    if isinstance(mask, SeparableMask):
        correlate_valid_pixels(backend, source, target, mask, blend, partial, survey)
        return
    mask = folded_dense(mask, source)
    if survey is not None:
        correlate_mask_values(backend, source, target, mask, survey)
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
