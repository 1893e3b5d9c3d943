"""Measures and removes stripes."""

import numpy as np
from numpy.typing import NDArray

from ..images import Source, Target
from ..primitives import spectral as spectral_primitives
from ..primitives.spectral import Indices, Pattern
from .backend import NumpyBackend
from .pixels import decode, encode

_ROUNDS = 6


@spectral_primitives.line_steps.reference
def _line_steps(
    backend: NumpyBackend, source: Source, columns: Indices, shifts: Indices, lines: int
) -> NDArray[np.float64]:
    pixels = np.pad(decode(source).astype(float), 1, constant_values=np.nan)
    estimates = []
    for group, group_shifts in zip(columns, shifts, strict=True):
        rows = np.arange(lines + 1) + group_shifts[:, None]
        steps = np.diff(pixels[np.clip(rows + 1, 0, len(pixels) - 1), group[:, None] + 1])
        valid = ~np.isnan(steps)
        centre, spread, count = np.zeros(lines), np.zeros(lines), valid.sum(axis=0)
        for done in range(_ROUNDS):
            off = np.nan_to_num(steps - centre)
            sharpness = 3 / np.where((spread > 0) & (done > 1), spread, np.inf)
            weights = valid / (1 + (off * sharpness) ** 2)
            centre += (weights * off).sum(axis=0) / np.where(count, weights.sum(axis=0), 1)
            spread = np.abs(off).sum(axis=0) / np.maximum(count, 1)
        estimates.append((centre, spread, count))
    return np.array(estimates).swapaxes(0, 1)


@spectral_primitives.subtract_pattern.reference
def _subtract_pattern(
    backend: NumpyBackend, source: Source, target: Target, pattern: Pattern
) -> None:
    values = decode(source)
    stripes = np.zeros(values.shape)
    for down, across in pattern.products:
        stripes += np.outer(down, across)
    if slanted := pattern.slanted:
        lines = stripes.T if slanted.is_steep else stripes
        lines += slanted.profile[slanted.starts + np.arange(len(lines))[:, None]]
    encode((values - stripes).astype(source.real), target)
