"""Measures the motion that a global model leaves, and keeps only what the data supports.

The motion is held at the nodes of a lattice, and is bilinear between them. Each tile of the lattice
is measured by itself, so that memory does not grow with the images.
"""

import math
import tempfile
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....backends.base import Backend
from .matching import STRONG, TRUSTED, WINDOW, Matches, Orientations, match_windows
from .sampling import LATTICE_STEP, Pixel, PointMap, Points, unmoved
from .tie_points import Box, Pair

Mask = NDArray[np.bool_]

_TILE, _HALO = 512, 64  # pixels of a level
_SMALL_WINDOW = 15
_NEAR = np.array([2, 2])
_MIN_MOTION, _SIGNIFICANT = 0.15, 5
"""A window has moved if its shift exceeds this many pixels plus so many standard errors."""
_MIN_MOVED_WINDOWS = 4
_SPREAD = 3
"""Weaker motion counts within so many windows of that which is proven, and gaps are filled."""
_ITERATIONS = 3
_USUAL_CORRECTION = 0.15  # pixels
_MAX_TABLE_BYTES = 4 << 20  # in memory


@dataclass(frozen=True)
class Field:
    """A map that displaces points. `shifts[i, j]` holds at `origin + step * (i, j)`."""

    shifts: NDArray[np.floating]
    origin: Points
    step: int

    def __call__(self, points: Points) -> Points:
        from scipy import ndimage

        indices = np.moveaxis((points - self.origin) / self.step, -1, 0)
        shifts = [
            ndimage.map_coordinates(self.shifts[..., axis], indices, order=1, mode="nearest")
            for axis in range(2)
        ]
        return np.asarray(points + np.stack(shifts, axis=-1))


class LocalMotion(NamedTuple):
    field: Field
    residual: float
    """The root mean square shift that the matches still have, in pixels."""
    matches: int
    has_motion: bool


def measure_local_motion(
    pair: Pair, model: PointMap, scale: int, coarse: int, reach: Pixel
) -> LocalMotion:
    """Return the field f for which `model(f(p))` is where the moving image shows p.

    Windows are matched on a grid reduced by `scale`. Long shifts are looked for on one reduced by
    `coarse`, up to `reach` of its pixels.
    """
    pair = pair._replace(moving=pair.moving.after(model))
    area = pair.overlap.reduced(scale)
    nodes = area.reduced(LATTICE_STEP)
    table = _allocate((*nodes.size.tolist(), 2))
    squares, matches, has_motion = 0.0, 0, False
    for core in nodes.tiles(_TILE // LATTICE_STEP):
        # Each second node has a large window, so a tile begins and ends on an even one.
        around = core.widened(_HALO // LATTICE_STEP)
        first = np.maximum(around.start, nodes.start) // 2 * 2
        last = np.minimum(around.stop, nodes.stop) // 2 * 2
        box = Box(LATTICE_STEP * first, LATTICE_STEP * last + 1)
        with pair.computing() as backend:
            shifts, left = _Tile(pair, backend, box, scale).measure(coarse // scale, reach)
        table[core.slices(nodes.start)] = scale * shifts[core.slices(first)]
        counted = (left.strengths >= TRUSTED) & core.holds(
            box.multiples(2 * LATTICE_STEP) / LATTICE_STEP
        )
        squares += float((left.shifts[counted] ** 2).sum())
        matches += int(counted.sum())
        has_motion |= bool(shifts.any())
    step = scale * LATTICE_STEP
    residual = scale * math.sqrt(squares / max(matches, 1))
    field = Field(table, step * nodes.start.astype(float), step)
    return LocalMotion(field, residual, matches, has_motion)


def _allocate(shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Return zeros, which lie in a temporary file if they are many."""
    if 4 * math.prod(shape) <= _MAX_TABLE_BYTES:
        return np.zeros(shape, np.float32)
    with tempfile.TemporaryFile(prefix="gpufilt-") as file:
        return np.memmap(file, np.float32, "w+", shape=shape)


class _Tile:
    """The measurement in one rectangle, whose corners are nodes. Lengths are in its own pixels."""

    def __init__(self, pair: Pair, backend: Backend, box: Box, scale: int) -> None:
        self._pair, self._backend, self._box, self._scale = pair, backend, box, scale
        self._nodes = box.multiples(LATTICE_STEP)
        self._centres = self._nodes[::2, ::2]

    def measure(self, factor: int, reach: Pixel) -> tuple[Points, Matches]:
        """Return the shift at each node, and what large windows match after warping by that."""
        from scipy import ndimage

        images = self._read(factor * (reach + 1) + _NEAR)
        still = self._match(images, self._centres, WINDOW)
        large = self._follow_long_shifts(images, still, factor, reach)
        has_moved = _find_proven_motion(large)
        if not has_moved.any():
            return np.zeros_like(self._nodes), still

        is_near = ndimage.distance_transform_edt(~has_moved) <= _SPREAD
        is_trusted = _agrees_with_neighbours(large, large.strengths >= TRUSTED) | has_moved
        shifts = _doubled(_fill(large.shifts * is_near[..., None], is_trusted))
        left = self._match(self._read(_NEAR, shifts), self._centres, WINDOW, where=is_near)
        shifts += _doubled(_smooth_correction(left, 0.5) * is_near[..., None])
        is_free = _doubled(is_near[..., None].astype(float))[..., 0] > 0
        fastest = _doubled(_nearest(large.shifts, has_moved))
        shifts = self._sharpen_edges(images, shifts, fastest, is_free)
        for _ in range(_ITERATIONS):
            left = self._match(self._read(_NEAR, shifts), self._nodes, _SMALL_WINDOW, where=is_free)
            shifts = shifts + _smooth_correction(left, 0.8) * is_free[..., None]
        return shifts, self._match(self._read(_NEAR, shifts), self._centres, WINDOW)

    def _read(self, reach: Pixel, shifts: Points | None = None) -> tuple[Orientations, ...]:
        scale, nodes = self._scale, self._nodes
        shifts = np.zeros((1, 1, 2)) if shifts is None else shifts
        warp = Field(scale * shifts, scale * nodes[0, 0], scale * LATTICE_STEP)
        return self._pair.read(self._backend, self._box, reach, scale, warp)

    def _match(
        self,
        images: tuple[Orientations, ...],
        centres: Points,
        side: int,
        *,
        where: Mask | None = None,
        guesses: Points | None = None,
        reach: Pixel = _NEAR,
    ) -> Matches:
        """Match a grid of windows, or those `where` it says. The others have a strength of 0."""
        where = np.ones(centres.shape[:2], bool) if where is None else where
        starts = 0 if guesses is None else guesses[where]
        found = match_windows(self._backend, images, centres[where], side, reach, starts)
        grids = [np.zeros((*where.shape, *it.shape[1:]), it.dtype) for it in found]
        for grid, values in zip(grids, found, strict=True):
            grid[where] = values
        return Matches(*grids)

    def _follow_long_shifts(
        self, images: tuple[Orientations, ...], matches: Matches, factor: int, reach: Pixel
    ) -> Matches:
        """Search widely for the windows that did not match in place, then try their neighbours'."""
        from scipy import ndimage

        is_lost = matches.strengths < STRONG
        if not is_lost.any():
            return matches
        box = self._box.reduced(factor).widened(1)
        coarse = self._pair.read(self._backend, box, reach, factor * self._scale, unmoved)
        centres, side = np.rint(self._centres / factor), _SMALL_WINDOW if factor > 1 else WINDOW
        far = self._match(coarse, centres, side, where=is_lost, reach=reach)
        guesses, is_hopeful = factor * far.shifts, far.is_unique & (far.strengths >= TRUSTED - 1)
        near = np.maximum(_NEAR, factor // 2)
        for _ in range(_ITERATIONS):
            tried = self._match(
                images, self._centres, WINDOW, where=is_hopeful, guesses=guesses, reach=near
            )
            matches = _stronger(matches, tried, STRONG - 1)
            is_far = (matches.strengths >= STRONG - 1) & (np.abs(matches.shifts).max(axis=-1) > 1)
            guesses = _nearest(matches.shifts, is_far)
            is_hopeful = ndimage.binary_dilation(is_far, iterations=2)
            is_hopeful &= matches.strengths < STRONG - 1
        return matches

    def _sharpen_edges(
        self, images: tuple[Orientations, ...], shifts: Points, moved: Points, where: Mask
    ) -> Points:
        """Let small windows choose between the shift so far, no motion, and that of what moved."""
        best = self._match(images, self._nodes, _SMALL_WINDOW, where=where, guesses=shifts)
        for guesses in (np.zeros_like(shifts), moved):
            is_new = where & (np.abs(guesses - shifts).max(axis=-1) > 1)
            tried = self._match(images, self._nodes, _SMALL_WINDOW, where=is_new, guesses=guesses)
            best = _stronger(best, tried, TRUSTED)
        differs = np.hypot(*np.moveaxis(best.shifts - shifts, -1, 0)) > 4 * best.errors
        is_better = differs & _agrees_with_neighbours(best, best.strengths >= TRUSTED - 1)
        return np.where(is_better[..., None], best.shifts, shifts)


def _stronger(old: Matches, new: Matches, min_strength: float) -> Matches:
    is_new = new.strengths > np.maximum(old.strengths, min_strength)
    return Matches(*(np.where(is_new.T, b.T, a.T).T for a, b in zip(old, new, strict=True)))


def _agrees_with_neighbours(matches: Matches, among: Mask) -> Mask:
    """Return which of some matches have nearly the shift of two of their eight neighbours."""
    shifts = np.where(among[..., None], matches.shifts, np.nan)
    padded = np.pad(shifts, ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)
    around = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), axis=(0, 1))
    is_alike = (np.abs(around - shifts[..., None, None]) < 1.5).all(axis=2)
    return np.asarray(is_alike.sum(axis=(-2, -1)) > 2)


def _find_proven_motion(matches: Matches) -> Mask:
    """Return the windows whose shift is far beyond their error, in groups with a strong one."""
    from scipy import ndimage

    lengths = np.hypot(*np.moveaxis(matches.shifts, -1, 0))
    is_shifted = lengths > _MIN_MOTION + _SIGNIFICANT * matches.errors
    is_shifted = _agrees_with_neighbours(matches, is_shifted & (matches.strengths >= TRUSTED))
    groups, _ = ndimage.label(is_shifted, np.ones((3, 3)))
    is_proven = np.bincount(groups.ravel()) >= _MIN_MOVED_WINDOWS
    is_proven &= np.bincount(groups.ravel(), (matches.strengths >= STRONG).ravel()) > 0
    return np.asarray(is_shifted & is_proven[groups])


def _nearest(shifts: Points, known: Mask) -> Points:
    """Return at each node the shift of the nearest known one."""
    from scipy import ndimage

    indices = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.asarray(shifts[tuple(indices)])


def _fill(shifts: Points, known: Mask) -> Points:
    """Continue the known shifts into the gaps between them, and let them fade out in wide ones."""
    from scipy import ndimage

    fading = np.clip(2 - ndimage.distance_transform_edt(~known) / _SPREAD, 0, 1)
    filled = _nearest(shifts, known) * fading[..., None]
    for _ in range(_SPREAD):
        filled = np.where(known[..., None], shifts, ndimage.uniform_filter(filled, (3, 3, 1)))
    return np.asarray(filled)


def _doubled(values: Points) -> Points:
    """Interpolate values at each second node onto all the nodes."""
    from scipy import ndimage

    rows, columns, _ = values.shape
    return np.asarray(ndimage.zoom(values, (2 - 1 / rows, 2 - 1 / columns, 1), order=1))


def _smooth_correction(left: Matches, sigma: float) -> Points:
    """Return the mean of nearby shifts, weighted by their precision. Uncertain ones count less."""
    from scipy import ndimage

    weights = np.divide(
        1, left.errors**2, out=np.zeros_like(left.errors), where=left.strengths >= TRUSTED - 1
    )[..., None]
    sums, totals = (
        ndimage.gaussian_filter(it, (sigma, sigma, 0)) for it in (weights * left.shifts, weights)
    )
    return np.asarray(sums / (totals + _USUAL_CORRECTION**-2))
