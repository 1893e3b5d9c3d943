"""Collects tie points from a bounded sample of tiles, however large the images are."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....backends.base import Backend
from .matching import STRONG, TRUSTED, WINDOW, Orientations, match_windows, read_orientations
from .sampling import Pixel, PointMap, Points, Sampler, grid_of, unmoved

_TILE = 256  # pixels of a level
_MAX_TILES = 32
_POINTS_PER_EDGE = 512
_ENOUGH_WINDOWS = 200


class Box(NamedTuple):
    """A rectangle of a grid. `stop` is exclusive."""

    start: Pixel
    stop: Pixel

    @property
    def size(self) -> Pixel:
        return self.stop - self.start

    @property
    def centre(self) -> Points:
        return (self.start + self.stop - 1) / 2

    def reduced(self, scale: int) -> "Box":
        """Return the same rectangle on a grid whose pixels are `scale` times as large."""
        return Box(-(-self.start // scale), -(-self.stop // scale))

    def widened(self, margin: int | Pixel) -> "Box":
        return Box(self.start - margin, self.stop + margin)

    def multiples(self, step: int) -> Points:
        """Return its pixels whose y and x are multiples of `step`, shaped (rows, columns, 2)."""
        return step * grid_of(*map(np.arange, *self.reduced(step)))

    def probes(self) -> Points:
        """Return a list of points all over it, with its corners."""
        return grid_of(*np.linspace(self.start, self.stop - 1, 5).T).reshape(-1, 2)

    def slices(self, origin: Pixel | int = 0) -> tuple[slice, ...]:
        """Return its rows and columns in an array that begins at `origin`."""
        return tuple(map(slice, (self.start - origin).tolist(), (self.stop - origin).tolist()))

    def holds(self, points: Points) -> NDArray[np.bool_]:
        return np.asarray(((points >= self.start) & (points < self.stop)).all(axis=-1))

    def tiles(self, side: int) -> list["Box"]:
        """Cut it into tiles of nearly one size, and at most `side` along each axis."""
        edges = (
            itertools.pairwise(np.linspace(start, stop, math.ceil((stop - start) / side) + 1))
            for start, stop in zip(*self, strict=True)
        )
        return [Box(*np.array(spans).T.astype(np.int64)) for spans in itertools.product(*edges)]


def find_overlap(
    grid: tuple[int, ...], size: tuple[int, ...], to_image: PointMap, to_grid: PointMap
) -> Box:
    """Return the rectangle around the pixels of a grid that an image of this size covers.

    Raise ValueError if there are none.
    """

    def is_within(points: Points, size: tuple[int, ...]) -> NDArray[np.bool_]:
        return np.asarray(
            (np.abs(points + 0.5 - np.divide(size, 2)) <= np.divide(size, 2) + 1e-6).all(axis=1)
        )

    own, other = _outline(grid), to_grid(_outline(size))
    # A projection may fold a far place onto the grid, but does not lead back there.
    is_true = np.abs(to_image(np.nan_to_num(other)) - _outline(size)).max(axis=1) < 1
    rim = np.vstack([own[is_within(to_image(own), size)], other[is_true & is_within(other, grid)]])
    ends = np.ceil([rim.min(axis=0, initial=np.inf), rim.max(axis=0, initial=-np.inf)])
    box = Box(*np.clip(ends, 0, grid).astype(np.int64))
    if box.size.min() <= 0:
        raise ValueError("it does not overlap the reference")
    return box


def _outline(size: tuple[int, ...]) -> Points:
    """Return a list of points along the outer edges of an image."""
    rows, columns = np.linspace(0, size, _POINTS_PER_EDGE).T - 0.5
    sides = grid_of(rows, columns[[0, -1]]), grid_of(rows[[0, -1]], columns)
    return np.vstack([side.reshape(-1, 2) for side in sides])


class Pair(NamedTuple):
    """Two images as seen from the reference's grid, and the part of it that both cover."""

    reference: Sampler
    moving: Sampler
    overlap: Box
    computing: Callable[[], AbstractContextManager[Backend]]
    """Yields the backend for the work on one tile."""

    def read(
        self, backend: Backend, box: Box, reach: int | Pixel, scale: int, warp: PointMap
    ) -> tuple[Orientations, Orientations]:
        """Return what windows centred in `box` need, on a grid reduced by `scale`.

        The moving image is warped first, so that the windows measure what `warp` has left.
        """
        near = box.widened(WINDOW // 2)
        return (
            read_orientations(backend, self.reference.after(unmoved, scale), *near),
            read_orientations(backend, self.moving.after(warp, scale), *near.widened(reach + 1)),
        )


class TiePoints(NamedTuple):
    """Trusted matches. Positions and errors are in pixels of the reference."""

    points: Points
    moved: Points
    errors: NDArray[np.float64]
    strengths: NDArray[np.float64]
    redundancy: float
    """How many of the windows cover each pixel, and so share its noise."""
    ambiguous: int
    """How many strong matches were left out because another shift fitted as well."""

    @property
    def precision(self) -> float:
        """The inverse variance of their mean shift."""
        return float((self.errors**-2).sum() / self.redundancy)


def collect(
    pair: Pair,
    scale: int,
    reach: Pixel,
    warp: PointMap = unmoved,
    earlier: TiePoints | None = None,
    max_tiles: int | None = None,
    is_search: bool = True,
) -> TiePoints:
    """Match windows on a grid reduced by `scale`, up to `reach` of its pixels from `warp`.

    Tiles are visited until enough of them have had matches, or `max_tiles` have been tried. If not
    all can be, those without `earlier` tie points are passed over. In a search, a match must be
    unique.
    """
    area = pair.overlap.reduced(scale)
    step = next((it for it in (32, 16) if area.size.prod() >= _ENOUGH_WINDOWS * it**2), 8)
    if not is_search:
        step = min(step, 16)
    tables, ambiguous, matched_tiles = [np.empty((0, 6))], 0, 0
    for tile in _choose_tiles(area, None if earlier is None else earlier.points / scale, max_tiles):
        centres = tile.multiples(step).reshape(-1, 2)
        with pair.computing() as backend:
            images = pair.read(backend, tile, reach, scale, warp)
            matches = match_windows(backend, images, centres, WINDOW, reach)
        is_trusted, is_strong = (matches.strengths >= least for least in (TRUSTED, STRONG))
        if is_search:
            ambiguous += int((is_strong & ~matches.is_unique).sum())
            is_trusted &= matches.is_unique
        moved = warp(scale * (centres + matches.shifts))
        table = np.column_stack([scale * centres, moved, scale * matches.errors, matches.strengths])
        tables.append(table[is_trusted])
        matched_tiles += bool((is_trusted & is_strong).any())
        if matched_tiles == _MAX_TILES:
            break
    rows, redundancy = np.concatenate(tables), max((WINDOW / step) ** 2, 1)
    return TiePoints(rows[:, :2], rows[:, 2:4], rows[:, 4], rows[:, 5], redundancy, ambiguous)


def _choose_tiles(area: Box, known: Points | None, max_tiles: int | None) -> Iterator[Box]:
    """Yield tiles in a fixed, scattered order. Of many, only those with `known` points count."""
    tiles = area.tiles(_TILE)
    scattered = (tiles[index] for index in np.random.default_rng(0).permutation(len(tiles)))
    if known is not None and len(tiles) > (max_tiles := max_tiles or _MAX_TILES):
        scattered = (tile for tile in scattered if tile.holds(known).any())
    return itertools.islice(scattered, max_tiles)
