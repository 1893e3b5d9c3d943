"""Banks of masks, steering and the structure tensor, on whole images."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..banks import Bank, Mixing, TensorMasks
from ..images import Source, Target
from ..masks import SeparableMask, Weights
from ..primitives import derivatives as derivatives_primitives
from ..primitives import linear as linear_primitives
from .backend import NumpyBackend
from .blocks import Block, Neighbourhood, blocks
from .mixing import mixed
from .pixels import Values, decode, encode


@derivatives_primitives.filter_bank.reference
def _filter_bank(
    backend: NumpyBackend, source: Source, targets: Sequence[Target], masks: Bank, mixing: Mixing
) -> None:
    responses = [Source(_correlated(backend, source, mask), source.real) for mask in masks]
    derivatives_primitives.mix(backend, responses, targets, mixing)


@derivatives_primitives.mix.reference
def _mix(
    backend: NumpyBackend, responses: Sequence[Source], targets: Sequence[Target], mixing: Mixing
) -> None:
    for block in blocks(targets[0].pixels.shape):
        values = [decode(response.part(block)) for response in responses]
        guides = [decode(guide.part(block)) for guide in mixing.guides]
        results = mixed(mixing, values, guides, len(targets))
        for result, target in zip(results, targets, strict=True):
            encode(result, target.part(block))


@derivatives_primitives.structure_tensor.reference
def _structure_tensor(
    backend: NumpyBackend,
    source: Source,
    targets: Sequence[Target],
    masks: TensorMasks,
    *,
    pools_bands: bool = False,
    as_orientation: bool = False,
) -> None:
    halo, real = masks.halo, source.real
    whole = tuple(slice(0, size) for size in source.pixels.shape)
    pixels = _with_margin(source, whole, halo)
    gradient = [_correlated(backend, Source(pixels, real), mask) for mask in masks.gradient]
    if (holes := np.isnan(pixels)).any():
        is_near = _correlated(backend, Source(holes.view(np.uint8), real), masks.footprint) > 0
        for component in gradient:
            component[is_near & (np.abs(component) <= masks.noise(real) * np.abs(pixels))] = 0

    core = (..., *(slice(margin, -margin or None) for margin in halo))
    tensor = []
    for one, other in itertools.combinations_with_replacement(gradient, 2):
        product = _mean_of_valid(one * other, -len(halo) - 1) if pools_bands else one * other
        tensor.append(Source(_correlated(backend, Source(product, real), masks.window)[core], real))
    derivatives_primitives.mix(
        backend, tensor, targets, Mixing("orientation" if as_orientation else "each")
    )


@derivatives_primitives.steered_average.reference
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
    result = np.empty(source.pixels.shape, source.real)
    linear_primitives.correlate_separable(backend, source, Target(result), mask)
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
