"""Resampling in NumPy."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import OUTSIDE, extended_indices
from ...backends.reference.pixels import Values, decode, encode
from ...core.image import Border, Source, Target
from . import polynomials, primitives
from .primitives import (
    ANTIALIASING,
    LINEAR,
    TIE_BREAK,
    InterpolationKernel,
    Positions,
    farthest_position,
)


@primitives.resample.reference
def _resample(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    positions: Positions,
    interpolator: InterpolationKernel,
) -> None:
    for plane in np.ndindex(target.pixels.shape[:-2]):
        where, is_usable = _compute_positions(positions, plane, target.pixels.shape[-2:])
        is_usable &= (np.abs(where) <= farthest_position(source.pixels.shape)).all(axis=0)
        where = np.where(is_usable, where, 0)
        if interpolator.snaps:
            where = np.floor(where + 0.5)
        values = _interpolate(decode(source.part(plane)), source.border, where, interpolator)
        encode(np.where(is_usable, values * interpolator.gain, np.nan), target.part(plane))


@primitives.average_shrunk.reference
def _average_shrunk(
    backend: NumpyBackend, source: Source, sharp: Source, target: Target, positions: Positions
) -> None:
    width, thinnest, widest, cutoff, fade = ANTIALIASING
    shape = target.pixels.shape[-2:]
    for plane in np.ndindex(target.pixels.shape[:-2]):
        image, result = decode(source.part(plane)), decode(sharp.part(plane)).astype(np.float64)
        is_valid = ~np.isnan(result)
        where = _compute_positions(positions, plane, shape)[0][:, is_valid]
        directions, factors, _ = np.linalg.svd(_jacobians(positions, plane, shape)[is_valid])
        sigmas = np.minimum(width * np.sqrt(np.maximum(factors**2 - 1, 0)), widest)
        share = np.clip(sigmas[:, 0] / fade - 1, 0, 1)
        sigmas = np.maximum(sigmas, np.clip(sigmas[:, :1], fade, thinnest))

        total, mean = np.zeros((2, len(share)))
        radius = int(cutoff * sigmas.max(initial=0))
        for offset in itertools.product(range(-radius, radius + 1), repeat=2):
            distances = np.square(np.array(offset) @ directions / sigmas).sum(axis=1)
            weights = np.exp(-distances / 2) - np.exp(-(cutoff**2) / 2)
            near = np.flatnonzero(weights > 0)
            values = _interpolate(image, source.border, (where[:, near].T + offset).T, LINEAR)
            total[near] += weights[near] * ~np.isnan(values)
            mean[near] += weights[near] * np.nan_to_num(values)
        mean = np.divide(mean, total, out=result[is_valid], where=total > 0)
        result[is_valid] += share * (mean - result[is_valid])
        encode(result.astype(image.dtype), target.part(plane))


@np.errstate(over="ignore", invalid="ignore")
def _jacobians(positions: Positions, plane: tuple[int, ...], shape: tuple[int, ...]) -> Values:
    """Return the slopes of the positions, with the shape (y, x, 2, 2)."""
    around = np.indices([side + 2 for side in shape]) - 1
    where = polynomials.evaluate(positions.coefficients, *around)
    slopes = np.stack([np.gradient(where, axis=axis) for axis in (1, 2)], 1)[..., 1:-1, 1:-1]
    for axis, image in enumerate((positions.dy, positions.dx)):
        if image is None:
            continue
        for along in 0, 1:
            steps = np.diff(decode(image.part(plane)), axis=along, prepend=np.nan, append=np.nan)
            back, forth = np.delete(steps, -1, along), np.delete(steps, 0, along)
            lesser = np.where((np.abs(back) < np.abs(forth)) | np.isnan(forth), back, forth)
            slopes[axis, along] += np.nan_to_num(lesser)
    return np.asarray(np.nan_to_num(slopes).clip(-1e9, 1e9).transpose(2, 3, 0, 1))


@np.errstate(over="ignore", invalid="ignore")  # such a position is too far to be used
def _compute_positions(
    positions: Positions, plane: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[Values, NDArray[np.bool_]]:
    """Return the positions for one plane, of shape (2, y, x), and whether each may be used."""
    y, x = np.indices(shape, sparse=True)
    where = np.array([by_y * y + by_x * x + start for by_y, by_x, start in positions.matrix])
    if positions.bend is not None:
        where = polynomials.evaluate(positions.coefficients, *np.indices(shape))
    is_usable = np.ones(shape, bool)
    for axis, image in enumerate((positions.dy, positions.dx)):
        if image is not None:
            shift = decode(image.part(plane)).astype(np.float64)
            where[axis] += shift
            is_usable &= np.abs(shift) <= positions.longest_shift
    return where, is_usable


def _interpolate(
    image: Values, border: Border, where: Values, interpolator: InterpolationKernel
) -> Values:
    """Interpolate one plane. Missing taps take the mean of the valid ones, weighted by |w|."""
    floor = np.floor(where).astype(np.int64)
    offsets = (where - floor).astype(image.dtype)
    taps = polyval(offsets, interpolator.coefficients.astype(image.dtype))
    first = floor - (len(taps) // 2 - 1)

    total, magnitudes, support, lost, full = np.zeros((5, *where.shape[1:]), image.dtype)
    for i, j in itertools.product(range(len(taps)), repeat=2):
        w, pixels = taps[i, 0] * taps[j, 1], _read(image, border, first[0] + i, first[1] + j)
        is_missing, pixels = np.isnan(pixels), np.nan_to_num(pixels)
        total += w * pixels
        magnitudes += np.abs(w) * pixels
        support += np.abs(w) * ~is_missing
        lost += w * is_missing
        full += np.abs(w)
    is_valid = ~np.isnan(_read(image, border, *(floor + (offsets >= 0.5 - TIE_BREAK))))
    is_valid &= support >= interpolator.min_support * full
    mean = np.divide(magnitudes, support, out=np.full_like(total, np.nan), where=is_valid)
    return np.asarray(total + mean * lost)


def _read(image: Values, border: Border, y: NDArray[Any], x: NDArray[Any]) -> Values:
    return read_extended(Source(image, image.dtype, border), (y, x))


def read_extended(source: Source, indices: Sequence[NDArray[Any]]) -> Values:
    """Return the values at any indices, with the border rule for those beyond the edges."""
    pairs = zip(indices, source.pixels.shape, strict=True)
    inside = np.broadcast_arrays(
        *(extended_indices(i, size, source.border.mode) for i, size in pairs)
    )
    values = decode(source.part(tuple(inside)))
    values[np.equal(inside, OUTSIDE).any(axis=0)] = source.border.cval
    return values
