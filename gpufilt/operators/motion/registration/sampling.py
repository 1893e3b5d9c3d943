"""Resamples an image of any size by a smooth map, a bounded piece at a time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....backends.base import Backend, temporary_image
from ....core.dtypes import FLOAT32
from ....core.image import Border, Source, Target
from ....core.masks import SeparableMask
from ....engine.containers import namespace
from ...geometry import antialiasing
from ...geometry.primitives import LINEAR, InterpolationKernel, Positions, resample
from ...geometry.warps import INTERPOLATORS
from ...linear.primitives import correlate_dense, correlate_separable

Points = NDArray[np.float64]
"""Positions or displacements in pixels, with (y, x) along the last axis."""
Pixel = NDArray[np.int64]
"""A whole (y, x)."""
PointMap = Callable[[Points], Points]
Reader = Callable[[Backend, slice, slice], Source]
"""Returns some rows and columns of an image, in the memory of a backend."""

MISSING_OUTSIDE = Border("constant", math.nan)
IDENTITY = np.eye(2)
LATTICE_STEP = 8
"""A map is evaluated at the multiples of this, and taken as bilinear between them."""
_MAX_PIECE_VALUES = 1 << 19
_AFFINE_TOLERANCE, _ROUNDING = 1e-6, 1e-8  # pixels
_LEVEL_BLUR = 1.5
"""A reduced grid is smoothed more than a picture needs: crop rows would leave a moire to match."""
_FOR_MATCHING = INTERPOLATORS["optimal6"]._replace(min_support=0.8)
"""It leaves out the pixels beside a hole, whose structure would lean towards it."""


def unmoved(points: Points) -> Points:
    return points


class Sampler(NamedTuple):
    """An image as seen from another grid, whose pixel p shows the image at `to_image(p)`."""

    read: Reader
    size: tuple[int, ...]
    """The height and the width of the image."""
    to_image: PointMap = unmoved
    slopes: Points = IDENTITY
    """The 2 x 2 derivative of `to_image`, by which the image is smoothed if it shrinks."""
    interpolator: InterpolationKernel = _FOR_MATCHING

    def after(self, first: PointMap, scale: int = 1) -> "Sampler":
        """Return the view from a third grid, whose pixel p is at `first(scale * p)` of this one."""
        blur = scale * _LEVEL_BLUR if scale > 1 else 1
        return self._replace(
            to_image=lambda points: self.to_image(first(scale * points)),
            slopes=blur * self.slopes,
        )

    def sample(self, backend: Backend, corner: Pixel, target: Target) -> None:
        """Fill a target whose first pixel is at `corner`. What the image lacks is missing."""
        *bands, height, width = target.pixels.shape
        nodes = _lattice(corner, (height, width))
        positions = self.to_image(nodes)
        smoothing = None if self.interpolator.snaps else antialiasing.mask_for(self.slopes)
        margin = 4 + (max(smoothing.shape) // 2 if smoothing else 0)
        start, stop = _bounds(positions, margin, self.size)
        values = max(np.prod(stop - start), height * width) * math.prod(bands)
        if values > _MAX_PIECE_VALUES and max(height, width) > LATTICE_STEP:
            for offset, half in _halves(target):
                self.sample(backend, corner + offset, half)
            return

        source = self.read(backend, *map(slice, start.tolist(), stop.tolist()))
        source = source._replace(border=MISSING_OUTSIDE)
        if smoothing:
            into, smoothed = temporary_image(backend, source)
            if isinstance(smoothing, SeparableMask):
                correlate_separable(backend, source, into, smoothing)
            else:
                correlate_dense(backend, source, into, smoothing)
            source = smoothed
        where = _as_positions(backend, nodes - corner, positions - start, source, (height, width))
        resample(backend, source, target, where, self.interpolator)


def measure_slopes(to_image: PointMap, point: Points) -> Points:
    """Return the `slopes` of a `Sampler` at one point of the other grid."""
    moved = to_image(point + np.array([[0, 0], [1, 0], [0, 1]]))
    return np.asarray(moved[1:] - moved[0]).T


def grid_of(rows: NDArray[np.number], columns: NDArray[np.number]) -> Points:
    """Return the point at each of the rows and columns, with the shape (rows, columns, 2)."""
    return np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).astype(np.float64)


def _lattice(corner: Pixel, shape: tuple[int, int]) -> Points:
    """Return the nodes around a rectangle. They do not depend on how an image is cut up."""
    rows, columns = (
        LATTICE_STEP * np.arange(first // LATTICE_STEP, (first + size - 1) // LATTICE_STEP + 2)
        for first, size in zip(corner, shape, strict=True)
    )
    return grid_of(rows, columns)


def _bounds(positions: Points, margin: int, size: tuple[int, ...]) -> tuple[Pixel, Pixel]:
    """Return the start and the stop of the part of an image that is read: at least one pixel."""
    known = positions[np.isfinite(positions).all(axis=-1)]
    low, high = known.min(axis=0, initial=np.inf), known.max(axis=0, initial=-np.inf)
    start = np.clip(np.floor(low) - margin, 0, np.subtract(size, 1)).astype(np.int64)
    return start, np.clip(np.ceil(high) + margin + 1, start + 1, size).astype(np.int64)


def _halves(target: Target) -> list[tuple[tuple[int, int], Target]]:
    """Cut a target across its longer side, and return each half after its offset."""
    height, width = target.pixels.shape[-2:]
    y, x = (height // 2, 0) if height > width else (0, width // 2)
    first = target.part(np.s_[..., : y or height, : x or width])
    return [((0, 0), first), ((y, x), target.part(np.s_[..., y:, x:]))]


def _as_positions(
    backend: Backend, nodes: Points, positions: Points, source: Source, shape: tuple[int, int]
) -> Positions:
    """Return where to read each pixel of a result, given that for the nodes of a lattice."""
    first = positions[0, 0]
    slopes = np.array([positions[-1, 0] - first, positions[0, -1] - first])
    slopes /= (nodes[-1, -1] - nodes[0, 0])[:, np.newaxis]
    offset = first - nodes[0, 0] @ slopes
    if np.abs(nodes @ slopes + offset - positions).max() < _AFFINE_TOLERANCE:
        matrix = np.column_stack([slopes.T, offset])
        is_whole = np.abs(matrix - np.rint(matrix)) < _ROUNDING  # so that values can stay exact
        return Positions(np.where(is_whole, np.rint(matrix), matrix))

    at_nodes = np.ascontiguousarray(np.moveaxis(positions - nodes, -1, 0), FLOAT32)
    lattice = Source(backend.upload(at_nodes), FLOAT32, Border("nearest"))
    into, shifts = temporary_image(backend, lattice, (2, *shape))
    onto_lattice = np.column_stack([np.eye(2), -nodes[0, 0]]) / LATTICE_STEP
    resample(backend, lattice, into, Positions(onto_lattice), LINEAR)
    broadcast_to = namespace(shifts.pixels).broadcast_to
    full_shape = (*source.pixels.shape[:-2], *shape)
    dy, dx = (Source(broadcast_to(it, full_shape), source.work_dtype) for it in shifts.pixels)
    return Positions(np.eye(2, 3), dy, dx)
