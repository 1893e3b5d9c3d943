"""Interpolation along the paths of a motion, in NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....backends.reference.backend import NumpyBackend
from ....backends.reference.blocks import OUTSIDE, blocks, extended_indices
from ....backends.reference.pixels import Values, decode, encode
from ....core.image import Source, Target
from .. import primitives
from ..primitives import PATCH_RADIUS, SNAPS_PER_PIXEL, Paths
from .inpainting import Pixels, read_at
from .steps import or_zero, quietly

_TAPS = range(1 - PATCH_RADIUS, PATCH_RADIUS + 1)


@primitives.interpolate_paths.reference
@quietly
def _interpolate_paths(backend: NumpyBackend, frames: Source, target: Target, paths: Paths) -> None:
    def decoded(image: Source | float) -> Source:
        values = decode(image) if isinstance(image, Source) else np.array(image)
        return frames._replace(pixels=np.broadcast_to(values, frames.pixels.shape))

    series, *velocity = map(decoded, (frames, *paths.velocity))
    steady = np.array([[0 if isinstance(it, Source) else it] for it in paths.velocity], float)
    for block in blocks(series.pixels.shape):
        values = series.pixels[block].copy()
        missing = np.isnan(values)
        pixels = (np.argwhere(missing) + [part.start for part in block]).T
        (before, a), (after, b) = (
            _follow(series, velocity, steady, pixels, side, paths) for side in (-1, 1)
        )
        fill = (b * before + a * after) / (a + b)
        if not paths.needs_both_ends:
            fill = np.where(np.isnan(fill), np.fmin(before, after), fill)
        values[missing] = np.where(np.fmin(a, b) <= paths.distance, fill, np.nan)
        encode(values, target.part(block))


def _follow(
    series: Source, velocity: list[Source], steady: Values, pixels: Pixels, side: int, paths: Paths
) -> Values:
    """Return the first valid value on each pixel's path and the frames to it, or NaN for both."""

    def velocity_at(places: Pixels, offsets: Values, otherwise: Values) -> Values:
        found = np.array([_interpolate(part, places, offsets, range(0)) for part in velocity])
        return np.where(np.isnan(found), otherwise, found)

    ends, searching = np.full((2, pixels.shape[1]), np.nan), np.arange(pixels.shape[1])
    offsets = np.zeros_like(ends)
    last = velocity_at(pixels, offsets, steady)
    for step in range(1, paths.most_frames + 1):
        places = pixels[:, searching]
        t = extended_indices(places[-3] + side * step, series.pixels.shape[-3], series.border.mode)
        places[-3] = t
        guess = offsets + side * last
        ahead = velocity_at(places, guess.clip(-paths.reach, paths.reach), last)
        offsets = offsets + side * (last + ahead) / 2
        goes_on = (t != OUTSIDE) & (np.abs([*guess, *offsets]).max(axis=0) <= paths.reach)
        values = _interpolate(series, places, offsets.clip(-paths.reach, paths.reach), _TAPS)
        is_found = goes_on & np.isfinite(values)
        ends[0, searching[is_found]], ends[1, searching[is_found]] = values[is_found], step
        goes_on &= ~is_found
        searching, offsets, last = searching[goes_on], offsets[:, goes_on], ahead[:, goes_on]
        if not len(searching):
            break
    return ends


def _interpolate(image: Source, pixels: Pixels, offsets: Values, taps: range) -> Values:
    """Interpolate bilinearly, and add the polynomial through the residuals at `taps` x `taps`."""
    top, left = whole = np.floor(offsets + 1 / SNAPS_PER_PIXEL).astype(np.intp)
    down, across = np.where(offsets - whole < 1 / SNAPS_PER_PIXEL, 0, offsets - whole)
    (a, b), (c, d) = (
        [read_at(image, pixels, y, x) for x in (left, left + (across > 0))]
        for y in (top, top + (down > 0))
    )

    def bilinear(y: Any, x: Any) -> Values:
        return np.asarray((1 - y) * ((1 - x) * a + x * b) + y * ((1 - x) * c + x * d))

    def weights(fraction: Values) -> list[NDArray[Any]]:
        return [np.prod([(fraction - m) / (k - m) for m in taps if m != k], axis=0) for k in taps]

    values, along_x = bilinear(down, across), weights(across)
    for i, weight_y in zip(taps, weights(down), strict=True):
        for j, weight_x in zip(taps, along_x, strict=True):
            residual = read_at(image, pixels, top + i, left + j) - bilinear(i, j)
            values += weight_y * weight_x * or_zero(residual)
    return values
