"""Footprints, which select the pixels that a nonlinear filter reads around each pixel."""

import math
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import checks

Size: TypeAlias = int | Sequence[int] | None

MAX_CELLS = 2**22
"""The limit on the cells of a footprint, where each of them is read for every pixel."""
_MAX_AXES = 3


@dataclass(frozen=True, eq=False)
class Footprint:
    """A set of cells in a box over the last axes. The cell `centre` lies on the filtered pixel."""

    shape: tuple[int, ...]
    centre: tuple[int, ...]
    chosen: NDArray[np.bool_] | None = None
    """True for each cell that belongs to the footprint, or None if the whole box does."""

    @classmethod
    def box(cls, shape: tuple[int, ...]) -> "Footprint":
        """Return a full box, centred on index n

        2 of each axis of length n.
        """
        return cls(shape, tuple(size // 2 for size in shape))

    @classmethod
    def of(cls, cells: NDArray[np.bool_]) -> "Footprint":
        """Return the footprint of the cells that are True, centred as a box is."""
        box = cls.box(cells.shape)
        return box if cells.all() else cls(box.shape, box.centre, cells)

    @property
    def cells(self) -> NDArray[np.bool_]:
        return np.broadcast_to(True, self.shape) if self.chosen is None else self.chosen

    @cached_property
    def count(self) -> int:
        return math.prod(self.shape) if self.chosen is None else int(self.chosen.sum())

    @property
    def halo(self) -> tuple[int, ...]:
        return tuple(max(c, n - 1 - c) for n, c in zip(self.shape, self.centre, strict=True))

    def mirrored(self) -> "Footprint":
        """Return the footprint reflected through its centre."""
        centre = tuple(n - 1 - c for n, c in zip(self.shape, self.centre, strict=True))
        return Footprint(self.shape, centre, None if self.chosen is None else np.flip(self.chosen))


def checked_window(
    size: Size, footprint: ArrayLike | None, ndim: int, *, for_extrema: bool = False
) -> Footprint:
    """Return the footprint that an operator's `size` or `footprint` argument describes.

    With `for_extrema`, a full box is exempt from `within_limits`, because its minimum and maximum
    are taken one axis at a time.
    """
    if (size is None) == (footprint is None):
        raise ValueError("give either size or footprint, and not both")
    if footprint is None:
        if isinstance(size, np.ndarray) and size.ndim > 1:
            raise ValueError(f"size has shape {size.shape}; give an array as footprint=...")
        sides = checks.per_axis(size, "size", ndim, checks.integer, min=1, max=checks.MAX_TAPS)
        window, given = Footprint.box(sides), f"size={reprlib.repr(size)}"
    else:
        cells = checks.weights(footprint, "footprint", ndim) != 0
        if not cells.any():
            raise ValueError("footprint is all zeros; at least one cell must be 1")
        window, given = Footprint.of(cells), f"footprint of shape {cells.shape}"
    if for_extrema and window.chosen is None:
        return window
    return within_limits(window, given)


def within_limits(window: Footprint, given: str) -> Footprint:
    """Return `window`, or raise if it has too many axes or cells. The error quotes `given`."""
    if (axes := sum(side > 1 for side in window.shape)) > _MAX_AXES:
        raise ValueError(f"{given} gives a window that spans {axes} axes; the most is {_MAX_AXES}")
    if window.count > MAX_CELLS:
        raise ValueError(
            f"{given} gives a window of {window.count} pixels; the most is {MAX_CELLS}"
        )
    return window
