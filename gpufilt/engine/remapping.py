"""The contract of an operation that moves pixels any distance, or gives a result of another shape.

It has no halo. It says instead which part of its input each part of its result reads.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from .operation import FULL_AXIS, Operation, Region

Blocks = Iterable[tuple[Region, NDArray[Any]]]
"""Parts of an aux input: where each lies along the filtered axes, and its values as (plane, y, x).

A missing value is NaN.
"""


class Footprint(NamedTuple):
    """What a part of a result reads along one axis of the input. The default is all of it."""

    start: int = -FULL_AXIS
    stop: int = FULL_AXIS
    """The positions lie from `start` up to this. Beyond the image's edges, its border applies."""
    halo: int = 0
    """How far it reads around each of them."""


class Remapping(Operation):
    """An operation that resamples two axes. Its aux inputs lie on the grid of its result."""

    halo = (FULL_AXIS, FULL_AXIS)
    nodata_effect = "moved"

    shape: tuple[int, ...] | None = None
    """The result's size along the filtered axes, if it lies on a grid of its own.

    Without one, the pixels move on the input's grid, and the result keeps its coordinates.
    """
    aux_halo = 0
    """The radius in pixels of the aux inputs that a result depends on."""
    matrix: NDArray[Any] | None = None
    """The 3 x 3 matrix that takes (y, x, 1) of the result to the input, if the map is affine."""

    @abstractmethod
    def locate(self, y: NDArray[Any], x: NDArray[Any]) -> NDArray[Any] | None:
        """Return the y and the x at which these pixels are read, or None if aux inputs decide."""

    @abstractmethod
    def footprint(self, region: Region) -> Sequence[Footprint]:
        """Return what a region of the result reads along each filtered axis."""

    @abstractmethod
    def cropped(self, region: Region, origin: Sequence[int]) -> "Remapping":
        """Return the operation whose result is `region`, and whose input begins at `origin`."""

    def surveyed(self, aux_inputs: Mapping[str, Blocks], size: Sequence[int]) -> "Remapping":
        """Return the operation with closer footprints, having read what aux inputs it needs.

        `size` is that of the result. Aux inputs that cannot be read ahead of time are left out.
        """
        return self
