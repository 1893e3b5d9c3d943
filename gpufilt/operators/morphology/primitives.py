"""What each primitive of this family computes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.footprints import Footprint
from ...core.image import Array, DType, Source, Target

Counts = NDArray[np.int64]


@Primitive
def rank(backend: Backend, source: Source, target: Target, footprint: Footprint, rank: int) -> None:
    """Rank 0 is the minimum, and `footprint.count // 2` the median.

    A window with no valid pixel leaves its centre as it is. The minimum and the maximum of a
    box may span any number of axes.
    """


@Primitive
def trimmed_mean(
    backend: Backend, source: Source, target: Target, footprint: Footprint, proportion: float
) -> None:
    """The mean without this share of the valid pixels at each end."""


class KeptRanks(NamedTuple):
    """For each number of valid pixels in a window, the ranks whose mean is the result."""

    first: Counts
    last: Counts

    @classmethod
    def single(cls, rank: int, cells: int) -> "KeptRanks":
        """The same share of the way up, so that a minimum, median or maximum remains one."""
        scaled = (2 * rank + 1) * np.arange(cells + 1) // (2 * cells)
        return cls(scaled, scaled)

    @classmethod
    def trimmed(cls, proportion: float, cells: int) -> "KeptRanks":
        valid = np.arange(cells + 1)
        cut = (proportion * valid).astype(np.int64)
        return cls(cut, np.maximum(valid - 1 - cut, 0))


def copies_integers(source: Source, target: Target) -> bool:
    """Can every valid value that a window meets be stored in the target as it is?"""
    dtype, (mode, cval) = source.pixels.dtype, source.border
    if dtype.kind == "f" or dtype.itemsize > 2 or target.pixels.dtype != dtype:
        return False
    if mode == "constant" and not source.border.is_missing:
        limits = np.iinfo(dtype)
        if cval % 1 or not limits.min <= cval <= limits.max or cval == target.nodata:
            return False
    return target.nodata is None or source.nodata == (target.nodata, target.nodata)


def exact_intermediate(
    empty: Callable[[tuple[int, ...], DType], Array], source: Source
) -> tuple[Target, Source]:
    """An image for a rank filter's result, to write and then to read. It has the source's holes."""
    shape, nodata = source.pixels.shape, None if source.nodata is None else source.nodata[0]
    if copies_integers(source, Target(source.pixels, nodata)):
        pixels = empty(shape, source.pixels.dtype)
        return Target(pixels, nodata), source._replace(pixels=pixels)
    pixels = empty(shape, source.work_dtype)
    return Target(pixels), Source(pixels, source.work_dtype, source.border)
