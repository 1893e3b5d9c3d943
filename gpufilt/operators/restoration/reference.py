"""The restoration primitives in NumPy."""

import numpy as np
from numpy.typing import NDArray

from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import blocks
from ...backends.reference.fft import extended
from ...backends.reference.pixels import decode, encode
from ...core.image import Source, Target
from ...core.masks import Weights
from . import primitives
from .primitives import Indices, Pattern, Products

_ROUNDS = 6  # of reweighting in `line_steps`


@primitives.correlate_chosen.reference
def _correlate_chosen(
    backend: NumpyBackend, source: Source, target: Target, masks: Weights, control: Source
) -> None:
    for block in blocks(source.pixels.shape, masks.shape[1:]):
        pixels, centre = extended(source, block, masks.shape[1:]), decode(source.part(block))
        index = np.rint(decode(control.part(block)))
        exists = (index >= 0) & (index < len(masks))
        chosen = np.where(exists, index, 0).astype(np.intp)
        result, lost, magnitudes, support = np.zeros((4, *centre.shape))
        for y, x in np.ndindex(masks.shape[1:]):
            shifted = pixels[..., y : y + centre.shape[-2], x : x + centre.shape[-1]]
            weights, missing = masks[chosen, y, x], np.isnan(shifted)
            values = np.where(missing, 0, shifted)
            result += weights * values
            lost += weights * missing
            magnitudes += np.abs(weights) * values
            support += np.abs(weights) * ~missing
        result += lost * np.divide(magnitudes, support, out=centre.astype(float), where=support > 0)
        encode(np.where(exists & ~np.isnan(centre), result, np.nan), target.part(block))


@primitives.take_pixels.reference
def _take_pixels(backend: NumpyBackend, source: Source, rows: Indices, columns: Indices) -> Weights:
    return np.asarray(decode(source.part(np.ix_(rows, columns))), source.work_dtype)


@primitives.line_steps.reference
def _line_steps(
    backend: NumpyBackend,
    source: Source,
    columns: Indices,
    shifts: Indices,
    lines: int,
    pivot: float | None,
) -> NDArray[np.float64]:
    pixels = np.pad(decode(source), 1, constant_values=np.nan)
    estimates = []
    for group, group_shifts in zip(columns, shifts, strict=True):
        rows = np.arange(lines + 1) + group_shifts[:, None]
        values = pixels[np.clip(rows + 1, 0, len(pixels) - 1), group[:, None] + 1].astype(float)
        steps, levels = np.diff(values), (values[:, 1:] + values[:, :-1]) / 2
        valid = ~np.isnan(steps)
        steps, u = (
            np.where(valid, steps, 0),
            np.where(valid, 1 if pivot is None else levels - pivot, 0),
        )
        centre, spread = np.zeros((2, lines))
        for done in range(_ROUNDS):
            off = steps - centre * u
            sharpness = 3 / np.where((spread > 0) & (done > 1), spread, np.inf)
            weights = u / (1 + (off * sharpness) ** 2)
            total = (weights * u).sum(axis=0)
            centre += (weights * off).sum(axis=0) / np.where(total, total, 1)
            spread = np.abs(off).sum(axis=0) / np.maximum(valid.sum(axis=0), 1)
        estimates.append((centre, spread, (u**2).sum(axis=0)))
    return np.array(estimates).swapaxes(0, 1)


@primitives.subtract_pattern.reference
def _subtract_pattern(
    backend: NumpyBackend, source: Source, target: Target, pattern: Pattern
) -> None:
    values = decode(source).astype(float)
    added = _add_up(pattern.waves)
    if stripes := pattern.stripes:
        strength = stripes.profile[np.add.outer(stripes.down, stripes.across)]
        added = added + strength * (1 if stripes.pivot is None else values - stripes.pivot)
    if pattern.coverage:
        added = added * _add_up(pattern.coverage)
    encode((values - added).astype(source.work_dtype), target)


def _add_up(products: Products) -> Weights:
    return sum((np.outer(down, across) for down, across in products), np.zeros(()))
