"""The primitives of this family in NumPy."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import Block, Neighbourhood, blocks
from ...backends.reference.pixels import Values, decode, encode
from ...core.image import Array, Source, Target
from ...core.masks import SeparableMask, Weights
from ..linear.plane_fit import PlaneFit
from . import primitives
from .primitives import (
    Bank,
    Combination,
    TensorMasks,
    bank_fit,
    bank_responses,
    correlate_to_temporary,
)

_SCAN_STEPS_PER_ORDER = 32
_NEWTON_STEPS = 4


@primitives.filter_bank.reference
def _filter_bank(
    backend: NumpyBackend,
    source: Source,
    targets: Sequence[Target],
    masks: Bank,
    combination: Combination,
    fit: PlaneFit | None = None,
) -> None:
    responses = bank_responses(backend, source, masks, fit or bank_fit(masks))
    primitives.combine(backend, responses, targets, combination)


@primitives.combine.reference
def _combine(
    backend: NumpyBackend,
    responses: Sequence[Source],
    targets: Sequence[Target],
    combination: Combination,
) -> None:
    for block in blocks(targets[0].pixels.shape):
        values = [decode(response.part(block)) for response in responses]
        guides = [decode(guide.part(block)) for guide in combination.guides]
        results = _apply_rule(combination, values, guides, len(targets))
        for result, target in zip(results, targets, strict=True):
            encode(result, target.part(block))


@primitives.structure_tensor.reference
def _structure_tensor(
    backend: NumpyBackend,
    source: Source,
    targets: Sequence[Target],
    masks: TensorMasks,
    *,
    pools_bands: bool = False,
    as_orientation: bool = False,
) -> None:
    halo, work_dtype = masks.halo, source.work_dtype
    all_pixels = tuple(slice(0, size) for size in source.pixels.shape)
    pixels = _read_with_margin(source, all_pixels, halo)

    def correlate(values: Array, mask: SeparableMask) -> Array:
        return correlate_to_temporary(backend, Source(values, work_dtype), mask).pixels

    fit = masks.fit_in_margins(source.border, halo)
    responses = bank_responses(backend, Source(pixels, work_dtype), masks.gradient, fit)
    gradient = [response.pixels for response in responses]
    if (missing := np.isnan(pixels)).any():
        is_near = correlate(missing.view(np.uint8), masks.footprint) > 0
        for component in gradient:
            component[is_near & (np.abs(component) <= masks.noise(work_dtype) * np.abs(pixels))] = 0

    core = (..., *(slice(margin, -margin or None) for margin in halo))
    tensor = []
    for one, other in itertools.combinations_with_replacement(gradient, 2):
        product = _mean_of_valid(one * other, -len(halo) - 1) if pools_bands else one * other
        tensor.append(Source(correlate(product, masks.window)[core], work_dtype))
    combination = Combination("orientation" if as_orientation else "each")
    primitives.combine(backend, tensor, targets, combination)


@primitives.steered_average.reference
def _steered_average(
    backend: NumpyBackend, source: Source, angles: Source, target: Target, masks: Weights
) -> None:
    size = masks.shape[-1]
    for block in blocks(source.pixels.shape, (size, size)):
        around = _read_with_margin(source, block, (size // 2, size // 2))
        centre, doubled = decode(source.part(block)), 2 * decode(angles.part(block))
        cosine, sine = np.cos(doubled), np.sin(doubled)
        total, support = np.zeros_like(centre), np.zeros_like(centre)
        for y, x in np.ndindex(size, size):
            constant, on_cosine, on_sine = masks[:, y, x].tolist()
            weight = constant + on_cosine * cosine + on_sine * sine
            change = around[..., y : y + centre.shape[-2], x : x + centre.shape[-1]] - centre
            total += weight * np.nan_to_num(change)
            support += weight * ~np.isnan(change)
        with np.errstate(invalid="ignore"):
            encode(centre + total / support, target.part(block))


def _read_with_margin(source: Source, block: Block, margins: Sequence[int]) -> Values:
    """Return a block with a margin along its last axes, extended by the border rule."""
    around = Neighbourhood(source, block, [2 * margin + 1 for margin in margins])
    values = around.values
    for axis in range(-len(margins), 0):
        values = around.extend(values, axis, source.border.cval)
    return values


def _mean_of_valid(values: Values, axis: int) -> Values:
    count = np.sum(~np.isnan(values), axis, values.dtype, keepdims=True)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis, keepdims=True) / count)


def _apply_rule(
    combination: Combination, responses: Sequence[Values], guides: Sequence[Values], results: int
) -> Sequence[Values]:
    angle = guides[0] if guides else combination.angle
    match combination.rule:
        case "each":
            return responses
        case "sums":
            return [share.sum(axis=0) for share in np.split(np.stack(responses), results)]
        case "norm":
            return [np.linalg.norm(responses, axis=0)]
        case "steered":
            return [_steer(responses, angle)]
        case "energy":
            return [_steer(responses[:3], angle) ** 2 + _steer(responses[3:], angle) ** 2]
        case "ridge":
            return _ridge(responses, guides)
        case "strongest":
            return _strongest(responses)
        case "orientation":
            mean, spread, angle = _eigensystem(*responses)
            coherence = np.divide(spread, mean, out=np.zeros_like(mean), where=mean != 0)
            return angle, np.minimum(coherence, 1), 2 * mean


def _steer(terms: Sequence[Values], angle: Any) -> Values:
    order, work_dtype = len(terms) - 1, terms[0].dtype
    cosine, sine = np.asarray(np.cos(angle), work_dtype), np.asarray(np.sin(angle), work_dtype)
    return np.asarray(sum(t * (sine ** (order - k) * cosine**k) for k, t in enumerate(terms)))


def _eigensystem(yy: Values, yx: Values, xx: Values) -> tuple[Values, Values, Values]:
    """Return the mean, spread and angle of a symmetric 2 x 2 matrix.

    Its eigenvalues are mean + spread and mean - spread. The angle is that of the first one's
    eigenvector.
    """
    half = (xx - yy) / 2
    spread = np.hypot(half, yx)
    return (xx + yy) / 2, spread, np.where(spread == 0, 0, np.arctan2(yx + 0, half) / 2)


def _ridge(hessian: Sequence[Values], best_so_far: Sequence[Values]) -> tuple[Values, Values]:
    yy, yx, xx = hessian
    mean, spread, along = _eigensystem(xx, -yx, yy)  # the adjugate has its vectors swapped
    best, heading = best_so_far or np.zeros(2, yy.dtype)
    loses = mean + spread <= best
    return np.where(loses, best, mean + spread), np.where(loses, heading, along)


def _strongest(terms: Sequence[Values]) -> tuple[Values, Values]:
    order = len(terms) - 1
    if order == 1:
        angle = np.arctan2(terms[0], terms[1])
    elif order == 2:
        sign = np.where(terms[0] + terms[2] < 0, -1, 1).astype(terms[0].dtype)
        angle = _eigensystem(sign * terms[0], sign * terms[1] / 2, sign * terms[2])[2]
    else:
        angle = _search_angle(terms)
    response = _steer(terms, angle)
    if order % 2:  # half a turn changes the sign
        angle = np.where(response < 0, np.where(angle > 0, angle - math.pi, angle + math.pi), angle)
        response = np.abs(response)
    return response, np.where(np.abs(response) > 0, angle, response)


def _search_angle(terms: Sequence[Values]) -> Values:
    """Return the angle of the strongest response: scan for it, then refine by Newton's method."""
    steps = _SCAN_STEPS_PER_ORDER * (len(terms) - 1)
    step = math.pi / steps
    sizes = [np.abs(_steer(terms, index * step)) for index in range(steps)]
    angle = (np.argmax(sizes, axis=0) * step).astype(terms[0].dtype)
    slope = _differentiate(terms)
    curvature = _differentiate(slope)
    for _ in range(_NEWTON_STEPS):
        with np.errstate(all="ignore"):
            change = _steer(slope, angle) / _steer(curvature, angle)
        angle -= np.where(np.abs(change) < step, change, 0)
    angle[angle > math.pi / 2] -= math.pi
    return np.asarray(angle)


def _differentiate(terms: Sequence[Values]) -> list[Values]:
    """Return the terms that steer to the response's derivative with respect to the angle."""
    order, zero = len(terms) - 1, np.zeros_like(terms[0])
    padded = [zero, *terms, zero]
    return [(order - k + 1) * padded[k] - (k + 1) * padded[k + 2] for k in range(order + 1)]
