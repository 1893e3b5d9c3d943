"""The primitives of rank filters, and the rules that their implementations share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend, temporary_image
from ...backends.primitive import Primitive
from ...core.footprints import Footprint
from ...core.image import Source, Target

Counts = NDArray[np.int64]


@Primitive
def rank(backend: Backend, source: Source, target: Target, footprint: Footprint, rank: int) -> None:
    """Write the value of a given rank among the valid pixels under the footprint.

    Rank 0 is the minimum, and `footprint.count // 2` the median. If v of the n cells are valid,
    the result is sorted[(2 rank + 1) v // (2 n)]. A window with no valid pixel leaves its centre
    as it is. The minimum and the maximum of a box may span any number of axes.
    """


@Primitive
def trimmed_mean(
    backend: Backend, source: Source, target: Target, footprint: Footprint, proportion: float
) -> None:
    """Write the mean of the valid pixels under the footprint, without the extremes.

    Of v valid pixels, floor(proportion v) are left out at each end.
    """


class KeptRanks(NamedTuple):
    """The range of ranks whose mean is the result, for each number of valid pixels in a window.

    `first[v]` and `last[v]` are the inclusive ends for v valid pixels. The reference and the
    kernels share this class, so `test_kept_ranks_equal_literal_values` and
    `test_trimmed_ranks_equal_scipy` in tests/operators/morphology/test_rank.py check it.
    """

    first: Counts
    last: Counts

    @property
    def averages(self) -> bool:
        """Whether more than one rank is ever kept."""
        return bool((self.first != self.last).any())

    @classmethod
    def single(cls, rank: int, cells: int) -> "KeptRanks":
        """Keep one rank, scaled so that a minimum, a median or a maximum remains one."""
        scaled = (2 * rank + 1) * np.arange(cells + 1) // (2 * cells)
        return cls(scaled, scaled)

    @classmethod
    def trimmed(cls, proportion: float, cells: int) -> "KeptRanks":
        """Keep all ranks but `proportion` of them at each end, rounded down."""
        valid = np.arange(cells + 1)
        cut = (proportion * valid).astype(np.int64)
        return cls(cut, np.maximum(valid - 1 - cut, 0))


def copies_integers(source: Source, target: Target) -> bool:
    """Return whether a kernel may work in the source's own type, an integer of up to 16 bits.

    It may if the target can store every valid value that a window meets, unchanged.
    """
    dtype, (mode, cval) = source.pixels.dtype, source.border
    if dtype.kind == "f" or dtype.itemsize > 2 or target.pixels.dtype != dtype:
        return False
    if mode == "constant" and not source.border.is_missing:
        limits = np.iinfo(dtype)
        if cval % 1 or not limits.min <= cval <= limits.max or cval == target.nodata:
            return False
    return target.nodata is None or source.nodata == (target.nodata, target.nodata)


def exact_temporary(backend: Backend, source: Source) -> tuple[Target, Source]:
    """Allocate an image that holds a rank filter's result exactly, to write and then to read.

    It keeps the source's integer type where it can, and is missing where the source is.
    """
    shape, nodata = source.pixels.shape, None if source.nodata is None else source.nodata[0]
    if copies_integers(source, Target(source.pixels, nodata)):
        pixels = backend.empty(shape, source.pixels.dtype)
        return Target(pixels, nodata), source._replace(pixels=pixels)
    return temporary_image(backend, source)
