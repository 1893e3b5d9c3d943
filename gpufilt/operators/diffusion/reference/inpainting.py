"""The primitives of inpainting in NumPy."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....backends.reference.backend import NumpyBackend
from ....backends.reference.blocks import OUTSIDE, Block, along, blocks, extended_indices
from ....backends.reference.pixels import Values, decode, encode
from ....core.image import Array, Source, Target
from .. import primitives
from ..primitives import EDGE_BASELINE, HOLE_CELL, Holes, Relaxation, TensorField
from .steps import (
    Tensor,
    axial,
    eigensystem,
    inner,
    or_zero,
    quietly,
    read_with_margin,
    smooth,
    split,
    zigzag,
)

Pixels = NDArray[np.intp]
"""The indices of some pixels, with a row for each axis."""

_LINES = ((0, 1), (1, -1), (1, 0), (1, 1))
_BINOMIAL = np.array([1, 2, 1]) / 4


@primitives.map_holes.reference
def _map_holes(backend: NumpyBackend, source: Source) -> Array | None:
    missing = np.isnan(decode(source))
    for axis in -2, -1:
        missing = np.logical_or.reduceat(missing, range(0, missing.shape[axis], HOLE_CELL), axis)
    return missing.astype(np.int32) if missing.any() else None


@primitives.steer.reference
@quietly
def _steer(
    backend: NumpyBackend,
    guidance: TensorField | Source,
    original: Source,
    result: TensorField,
    floor: float,
) -> None:
    for block in blocks(original.pixels.shape):
        if isinstance(guidance, TensorField):
            yy, yx, xx = (decode(entry.part(block)) for entry in guidance)
            (smallest, largest), vectors = eigensystem(np.array([[yy, yx], [yx, xx]]))
            clarity, (dy, dx) = 1 - smallest / largest, vectors[:, 0]
        else:
            angle = decode(guidance.part(block))
            clarity, dy, dx = np.isfinite(angle), np.sin(or_zero(angle)), np.cos(or_zero(angle))
        for entry, product in zip(result, (dy * dy, dy * dx, dx * dx), strict=True):
            entry.pixels[block] = (1 - floor) * clarity * product


@primitives.fill_rims.reference
@quietly
def _fill_rims(
    backend: NumpyBackend, guess: Source, target: Target, holes: Holes, count: int
) -> None:
    def binomial(values: Values) -> Values:
        return smooth(smooth(values, _BINOMIAL, -2), _BINOMIAL, -1)

    for block in blocks(guess.pixels.shape, (2 * count + 1,) * 2):
        u = read_with_margin(guess, block, 2, count)
        for margin in range(count, 0, -1):
            holes.depth.pixels[block] += np.isnan(inner(u, 2, margin))
            mean = binomial(or_zero(u)) / binomial(np.isfinite(u).astype(u.dtype))
            u = np.where(np.isnan(inner(u, 2, 1)), mean, inner(u, 2, 1))
        encode(u, target.part(block))


@primitives.interpolate_chords.reference
@quietly
def _interpolate_chords(
    backend: NumpyBackend, guess: Source, target: Target, holes: Holes, reach: int
) -> None:
    original = guess._replace(pixels=decode(holes.original))
    for pixels in _guessed_pixels(guess, holes):
        sums, weights = np.zeros((2, pixels.shape[1]))
        for dy, dx in _LINES:
            ahead, last = _find_rim(original, pixels, dy, dx, reach)
            behind, first = _find_rim(original, pixels, -dy, -dx, reach)
            weight = or_zero(1 / (ahead * behind))
            sums += weight * or_zero((first * ahead + last * behind) / (ahead + behind))
            weights += weight
        target.pixels[*pixels] = np.where(weights > 0, sums / weights, guess.pixels[*pixels])


@primitives.average_neighbours.reference
@quietly
def _average_neighbours(
    backend: NumpyBackend, guess: Source, target: Target, holes: Holes, spacing: int
) -> None:
    for pixels in _guessed_pixels(guess, holes):
        steps = np.minimum(holes.depth.pixels[*pixels], spacing).astype(np.intp)
        centres = guess.pixels[*pixels].astype(np.float64)
        total = _BINOMIAL[1] ** 2 * centres
        for dy, dx in _LINES:
            pair = sum(read_at(guess, pixels, k * dy, k * dx) for k in (steps, -steps))
            total += (
                _BINOMIAL[dy + 1] * _BINOMIAL[dx + 1] * np.where(np.isnan(pair), 2 * centres, pair)
            )
        target.pixels[*pixels] = total


@primitives.prepare_relaxation.reference
def _prepare_relaxation(
    backend: NumpyBackend, current: Source, previous: Source, target: Target, relaxation: Relaxation
) -> Callable[[float], None]:
    return partial(_relax, current, previous, target, relaxation)


@quietly
def _relax(
    current: Source,
    previous: Source,
    target: Target,
    relaxation: Relaxation,
    momentum: float,
) -> None:
    for block in blocks(current.pixels.shape, (5, 5)):
        if (missing := np.isnan(decode(relaxation.holes.original.part(block)))).any():
            mirrored = read_with_margin(current, block, 2, 2)
            u = mirrored + _tilt(current, block, -2) + _tilt(current, block, -1)
            bends = zigzag(u[..., 2:-2], -2) + zigzag(u[..., 2:-2, :], -1)
            flow = split(u, _diffusion_tensor(relaxation.anisotropy, block))
            ones = np.ones_like(inner(u, 2, 1))
            flow = np.where(np.isnan(flow), axial(u, ones, ones), flow)
            change = flow - relaxation.stiffness * bends
            stepped = inner(u, 2, 2) + relaxation.step * change
            ahead = stepped + momentum * (stepped - decode(previous.part(block)))
            lowest, highest = (
                _extreme_of_5_by_5(mirrored, extreme) for extreme in (np.minimum, np.maximum)
            )
            moves = missing & np.isfinite(ahead) & np.isfinite(lowest)
            encode(
                np.where(moves, np.clip(ahead, lowest, highest), inner(u, 2, 2)), target.part(block)
            )


@primitives.reopen_holes.reference
def _reopen_holes(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    original: Source,
    wanted: Source | None,
    count: int,
) -> None:
    for block in blocks(source.pixels.shape, (2 * count + 1,) * 2):
        u = read_with_margin(source, block, 2, count)
        is_hole = np.isnan(read_with_margin(original, block, 2, count))
        if wanted is not None:
            u[is_hole & (or_zero(read_with_margin(wanted, block, 2, count)) == 0)] = np.nan
        for _ in range(count):
            sides = [
                inner(np.isnan(u), 2, 1, shift) for shift in ((-1, 0), (1, 0), (0, -1), (0, 1))
            ]
            is_hole = inner(is_hole, 2, 1)
            u = np.where(is_hole & np.any(sides, axis=0), np.nan, inner(u, 2, 1))
        encode(u, target.part(block))


def _guessed_pixels(guess: Source, holes: Holes) -> Iterator[Pixels]:
    """Yield, block by block, the pixels that the original lacks and the guess has."""
    for block in blocks(guess.pixels.shape):
        is_guessed = (holes.depth.pixels[block] > 0) & ~np.isnan(guess.pixels[block])
        if is_guessed.any():
            yield (np.argwhere(is_guessed) + [part.start for part in block]).T


def read_at(image: Source, pixels: Pixels, dy: Any, dx: Any) -> Values:
    """Return the values at an offset from some pixels, in float64."""
    *planes, y, x = pixels
    height, width = image.pixels.shape[-2:]
    y = extended_indices(y + dy, height, image.border.mode)
    x = extended_indices(x + dx, width, image.border.mode)
    values = image.pixels[*planes, y, x].astype(np.float64)
    return np.where((y == OUTSIDE) | (x == OUTSIDE), np.nan, values)


def _find_rim(image: Source, pixels: Pixels, dy: int, dx: int, reach: int) -> Values:
    """Return the distance to the first valid pixel in a direction, and its value; or NaN."""
    rim = np.full((2, pixels.shape[1]), np.nan)
    searching = np.arange(pixels.shape[1])
    for steps in range(1, reach + 1):
        values = read_at(image, pixels[:, searching], steps * dy, steps * dx)
        found = ~np.isnan(values)
        rim[0, searching[found]], rim[1, searching[found]] = steps * np.hypot(dy, dx), values[found]
        if not len(searching := searching[~found]):
            break
    return rim


def _tilt(image: Source, block: Block, axis: int) -> Values | int:
    """Return what a block with a margin of 2 must gain, so that slopes continue along an axis."""
    length = image.pixels.shape[axis]
    positions = np.arange(block[axis].start - 2, block[axis].stop + 2)
    beyond = positions - extended_indices(positions, length, "reflect")
    if image.border.mode == "wrap" or length == 1 or not beyond.any():
        return 0

    def line(at: int) -> Values:
        parts = list(block)
        parts[axis] = slice(at, at + 1)
        return np.asarray(read_with_margin(image, tuple(parts), 2, 2)[along(axis, slice(2, 3))])

    baseline = min(EDGE_BASELINE, length - 1)
    first = or_zero(line(baseline) - line(0)) / baseline
    last = or_zero(line(length - 1) - line(length - 1 - baseline)) / baseline
    beyond = beyond.astype(image.work_dtype).reshape((-1, 1) if axis == -2 else -1)
    return np.asarray(beyond * np.where(beyond < 0, first, last))


def _extreme_of_5_by_5(u: Values, extreme: np.ufunc) -> Values:
    """Return the least or the greatest value in each window, or NaN if one is missing."""
    rows = extreme.reduce([u[..., k : u.shape[-1] - 4 + k] for k in range(5)])
    return np.asarray(extreme.reduce([rows[..., k : u.shape[-2] - 4 + k, :] for k in range(5)]))


def _diffusion_tensor(anisotropy: TensorField, block: Block) -> Tensor:
    yy, yx, xx = (read_with_margin(entry, block, 2, 1) for entry in anisotropy)
    return np.array([[1 - xx, yx], [yx, 1 - yy]])
