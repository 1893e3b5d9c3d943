"""A coarse record of an image of displacements, which tells where any part of a warp reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.masks import Weights
from ...engine.operation import Region
from ...engine.remapping import Blocks

_MIN_CELL, _MAX_CELLS_PER_SIDE = 16, 512
_ROUNDING = 1e-6
"""A kernel may take the displacements in float32."""


class Extremes(NamedTuple):
    """The least and the greatest usable displacement in each square cell of an image."""

    cell: int
    least: Weights
    greatest: Weights

    @classmethod
    def of(cls, blocks: Blocks, size: Sequence[int], longest: float) -> "Extremes":
        """Survey an image of this size. Displacements beyond `longest` give missing results."""
        cell = max(_MIN_CELL, max(size) // _MAX_CELLS_PER_SIDE)
        least, greatest = np.full((2, *(-(-side // cell) for side in size)), np.nan)
        for region, values in blocks:
            values = values.astype(np.float64)
            values[np.abs(values) > longest * (1 + _ROUNDING)] = np.nan
            cells = _cells(region, cell)
            for extreme, found in (np.fmin, least), (np.fmax, greatest):
                reduced = extreme.reduce(values, initial=np.nan)
                for axis in 1, 0:
                    starts = np.arange(cells[axis].start, cells[axis].stop) * cell
                    within = np.clip(starts - region[axis].start, 0, reduced.shape[axis] - 1)
                    reduced = extreme.reduceat(reduced, within, axis)
                extreme(found[cells], reduced, out=found[cells])
        return cls(cell, least, greatest)

    def bounds(self, region: Region, axis: int) -> tuple[float, float]:
        """Return the bounds of the displaced positions of a region, along the image's own axis."""
        cells, own = _cells(region, self.cell), region[axis]
        edges = np.arange(cells[axis].start, cells[axis].stop + 1) * self.cell
        edges = np.clip(edges, own.start, own.stop)
        least = np.fmin.reduce(self.least[cells], 1 - axis)
        greatest = np.fmax.reduce(self.greatest[cells], 1 - axis)
        low = np.fmin.reduce(edges[:-1] + least - _ROUNDING * np.abs(least))
        high = np.fmax.reduce(edges[1:] - 1 + greatest + _ROUNDING * np.abs(greatest))
        return (own.start, own.start) if np.isnan(low) else (float(low), float(high))


def _cells(region: Region, cell: int) -> Region:
    return tuple(slice(part.start // cell, -(-part.stop // cell)) for part in region)
