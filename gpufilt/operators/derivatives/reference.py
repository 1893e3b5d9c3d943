"""Banks of masks, steering and the structure tensor, on whole images."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import Block, Neighbourhood, blocks
from ...backends.reference.pixels import Values, decode, encode
from ...core.image import Source, Target
from ...core.masks import SeparableMask, Weights
from ..linear.primitives import correlate_separable
from . import primitives
from .primitives import Bank, Combination, TensorMasks

_SCAN_STEPS_PER_ORDER = 32
_NEWTON_STEPS = 4


@primitives.filter_bank.reference
def _filter_bank(
    backend: NumpyBackend,
    source: Source,
    targets: Sequence[Target],
    masks: Bank,
    combination: Combination,
) -> None:
    responses = [Source(_correlated(backend, source, mask), source.work_dtype) for mask in masks]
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
        results = mixed(combination, values, guides, len(targets))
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
    whole = tuple(slice(0, size) for size in source.pixels.shape)
    pixels = _with_margin(source, whole, halo)
    gradient = [_correlated(backend, Source(pixels, work_dtype), mask) for mask in masks.gradient]
    if (holes := np.isnan(pixels)).any():
        is_near = (
            _correlated(backend, Source(holes.view(np.uint8), work_dtype), masks.footprint) > 0
        )
        for component in gradient:
            component[is_near & (np.abs(component) <= masks.noise(work_dtype) * np.abs(pixels))] = 0

    core = (..., *(slice(margin, -margin or None) for margin in halo))
    tensor = []
    for one, other in itertools.combinations_with_replacement(gradient, 2):
        product = _mean_of_valid(one * other, -len(halo) - 1) if pools_bands else one * other
        tensor.append(
            Source(
                _correlated(backend, Source(product, work_dtype), masks.window)[core], work_dtype
            )
        )
    primitives.combine(
        backend, tensor, targets, Combination("orientation" if as_orientation else "each")
    )


@primitives.steered_average.reference
def _steered_average(
    backend: NumpyBackend, source: Source, angles: Source, target: Target, masks: Weights
) -> None:
    size = masks.shape[-1]
    for block in blocks(source.pixels.shape, (size, size)):
        around = _with_margin(source, block, (size // 2, size // 2))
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


def _correlated(backend: NumpyBackend, source: Source, mask: SeparableMask) -> Values:
    result = np.empty(source.pixels.shape, source.work_dtype)
    correlate_separable(backend, source, Target(result), mask)
    return result


def _with_margin(source: Source, block: Block, margins: Sequence[int]) -> Values:
    around = Neighbourhood(source, block, [2 * margin + 1 for margin in margins])
    values = around.values
    for axis in range(-len(margins), 0):
        values = around.extend(values, axis, source.border.cval)
    return values


def _mean_of_valid(values: Values, axis: int) -> Values:
    count = np.sum(~np.isnan(values), axis, values.dtype, keepdims=True)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis, keepdims=True) / count)


def mixed(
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
            return [_steered(responses, angle)]
        case "energy":
            return [_steered(responses[:3], angle) ** 2 + _steered(responses[3:], angle) ** 2]
        case "ridge":
            return _ridge(responses, guides)
        case "strongest":
            return _strongest(responses)
        case "orientation":
            mean, spread, angle = _eigensystem(*responses)
            coherence = np.divide(spread, mean, out=np.zeros_like(mean), where=mean != 0)
            return angle, np.minimum(coherence, 1), 2 * mean


def _steered(terms: Sequence[Values], angle: Any) -> Values:
    order, work_dtype = len(terms) - 1, terms[0].dtype
    cosine, sine = np.asarray(np.cos(angle), work_dtype), np.asarray(np.sin(angle), work_dtype)
    return np.asarray(sum(t * (sine ** (order - k) * cosine**k) for k, t in enumerate(terms)))


def _eigensystem(yy: Values, yx: Values, xx: Values) -> tuple[Values, Values, Values]:
    """The eigenvalues are mean + spread, whose vector has the angle, and mean - spread."""
    half = (xx - yy) / 2
    spread = np.hypot(half, yx)
    return (xx + yy) / 2, spread, np.where(spread == 0, 0, np.arctan2(yx + 0, half) / 2)


def _ridge(hessian: Sequence[Values], rival: Sequence[Values]) -> tuple[Values, Values]:
    yy, yx, xx = hessian
    mean, spread, along = _eigensystem(xx, -yx, yy)  # the adjugate has its vectors swapped
    best, heading = rival or np.zeros(2, yy.dtype)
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
        angle = _searched_angle(terms)
    response = _steered(terms, angle)
    if order % 2:  # half a turn changes the sign
        angle = np.where(response < 0, np.where(angle > 0, angle - math.pi, angle + math.pi), angle)
        response = np.abs(response)
    return response, np.where(np.abs(response) > 0, angle, response)


def _searched_angle(terms: Sequence[Values]) -> Values:
    """A scan finds the highest peak of the magnitude, and Newton's method its top."""
    steps = _SCAN_STEPS_PER_ORDER * (len(terms) - 1)
    step = math.pi / steps
    sizes = [np.abs(_steered(terms, index * step)) for index in range(steps)]
    angle = (np.argmax(sizes, axis=0) * step).astype(terms[0].dtype)
    slope = _derivative(terms)
    bend = _derivative(slope)
    for _ in range(_NEWTON_STEPS):
        with np.errstate(all="ignore"):
            change = _steered(slope, angle) / _steered(bend, angle)
        angle -= np.where(np.abs(change) < step, change, 0)
    angle[angle > math.pi / 2] -= math.pi
    return np.asarray(angle)


def _derivative(terms: Sequence[Values]) -> list[Values]:
    """The terms that steer to the derivative by the angle."""
    order, zero = len(terms) - 1, np.zeros_like(terms[0])
    padded = [zero, *terms, zero]
    return [(order - k + 1) * padded[k] - (k + 1) * padded[k + 2] for k in range(order + 1)]
