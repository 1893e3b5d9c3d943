"""The primitives of `optical_flow` in NumPy, computed on whole images."""

import itertools
from collections.abc import Sequence

import numpy as np

from ....backends.reference.backend import NumpyBackend
from ....backends.reference.pixels import Values, decode, encode
from ....core.image import Border, Source, Target
from ....core.masks import Weights
from ...geometry.reference import read_extended
from .. import primitives
from ..primitives import BlockMatching, ContrastNormalisation, LucasKanadeStep
from .planes import correlate, encode_all


@primitives.normalise_contrast.reference
def _normalise_contrast(
    backend: NumpyBackend, source: Source, target: Target, normalisation: ContrastNormalisation
) -> None:
    pixels = decode(source)
    with np.errstate(invalid="ignore"):  # a flat field is 0 / 0, and so missing
        mean, support = _local_mean(pixels, normalisation.mean)
        detail, noise = pixels - mean, np.abs(mean) * normalisation.rounding
        detail -= np.clip(detail, -noise, noise)
        detail[support < normalisation.min_support] = np.nan
        encode(detail / _local_mean(np.abs(detail), normalisation.spread)[0], target)


@primitives.match_blocks.reference
def _match_blocks(
    backend: NumpyBackend,
    reference: Source,
    moving: Source,
    flow: Sequence[Target],
    matching: BlockMatching,
) -> None:
    fixed, reach = decode(reference), matching.reach
    padded, (height, width) = _pad(decode(moving), reach, np.nan), fixed.shape[-2:]
    best, best_y, best_x = np.full((3, *fixed.shape), -np.inf, fixed.dtype)
    for dy, dx in itertools.product(range(-reach, reach + 1), repeat=2):
        shifted = padded[..., reach + dy :, reach + dx :][..., :height, :width]
        likeness = np.maximum(np.abs(fixed) - np.abs(fixed - shifted), -np.abs(fixed))
        score = _sum_in_window(np.nan_to_num(likeness), matching.window)
        score -= matching.penalty * (abs(dy) + abs(dx))
        is_better = score > best
        best[is_better], best_y[is_better], best_x[is_better] = score[is_better], dy, dx
    encode_all((best_y, best_x), flow)


@primitives.refine_flow.reference
def _refine_flow(
    backend: NumpyBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: LucasKanadeStep,
) -> None:
    terms = _compute_terms(*map(decode, (*images, *flow)), step=step)
    yy, yx, xx, by, bx, misfit = (_sum_in_window(term, step.window.taps[0]) for term in terms)
    solved = np.array([xx * by - yx * bx, yy * bx - yx * by]) / (yy * xx - yx**2)
    weakest = (yy + xx) / 2 - np.hypot((yy - xx) / 2, yx)
    evidence = np.maximum(weakest - step.stiffness, 0)
    confidence = evidence / (evidence + misfit * step.misfit_weight + step.min_misfit)
    encode_all((*np.clip(solved, -step.limit, step.limit), confidence), results)


@primitives.mask_flow.reference
def _mask_flow(
    backend: NumpyBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
) -> None:
    reference, moving = (np.isnan(decode(image)) for image in images)
    fields = [decode(field) for field in flow]
    is_missing = reference | moving
    for plane in np.ndindex(moving.shape[:-2]):
        where = np.indices(moving.shape[-2:]) + np.array([fields[0][plane], fields[1][plane]])
        y, x = np.floor(np.nan_to_num(where) + 0.5).astype(np.int64)
        holes = Source(moving[plane].view(np.uint8), flow[0].work_dtype, Border("constant"))
        is_missing[plane] |= (read_extended(holes, (y, x)) > 0) | np.isnan(where).any(axis=0)
    encode_all([np.where(is_missing, np.nan, field) for field in fields], results)


def _compute_terms(*images: Values, step: LucasKanadeStep) -> tuple[Values, ...]:
    """Return the six terms of `refine_flow` at each pixel, before the window sums them."""
    fixed, warped, dy, dx = images
    mean = _pad(np.nan_to_num((fixed + warped) / 2), 2, 0)
    change = _pad(np.nan_to_num(warped - fixed), 2, 0)
    gy = correlate(mean, step.derivative, step.smoother)
    gx = correlate(mean, step.smoother, step.derivative)
    gt = correlate(change, step.smoother, step.smoother)
    w = ~np.isnan(fixed + warped) / (gy**2 + gx**2 + gt**2 + step.softening)
    yy, yx, xx = w * gy**2 + step.stiffness, w * gy * gx, w * gx**2 + step.stiffness
    return yy, yx, xx, yy * dy + yx * dx - w * gy * gt, yx * dy + xx * dx - w * gx * gt, w * gt**2


def _local_mean(values: Values, taps: Weights) -> tuple[Values, Values]:
    """Return the weighted mean of the valid values around each pixel, and their total weight."""
    support = _sum_in_window((~np.isnan(values)).astype(values.dtype), taps)
    return _sum_in_window(np.nan_to_num(values), taps) / support, support


def _sum_in_window(values: Values, taps: Weights) -> Values:
    return correlate(_pad(values, len(taps) // 2, 0), taps, taps)


def _pad(values: Values, halo: int, fill: float) -> Values:
    return np.pad(values, [(0, 0)] * (values.ndim - 2) + [(halo, halo)] * 2, constant_values=fill)
