"""The primitives that match a list of windows between two images of two channels each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....backends.base import Backend
from ....backends.primitive import Primitive
from ....core.image import Array, Source

PEAK_COLUMNS = 13
"""The row and the column of a peak, its 3 x 3 scores, its count of pixels, and the runner-up."""


class Correlation(NamedTuple):
    """The window and the thresholds of `score_shifts`."""

    side: int
    min_count: int
    """A score is NaN if fewer pixels are valid."""
    noise: float
    """The mean square below which a window counts as flat."""


@Primitive
def score_shifts(
    backend: Backend,
    channels: Sequence[Source],
    corners: NDArray[np.int32],
    window: Correlation,
    scores: Array,
    counts: Array,
) -> None:
    """Correlate square windows of a reference with a moving image, at each of many shifts.

    `channels` are the two of the reference, then the two of the moving image. They are 2-D, have a
    local mean of 0, and are missing beyond their edges. Row n of `corners` is on the host, and
    holds (y, x) of a window a in the reference, and (v, u) of the first window b to compare it
    with. For the b at (v + i, u + j), over both channels and the pixels that are valid in all::

        scores[n, i, j] = sum(a·b) / sqrt(sum(a·a + noise) * sum(b·b + noise))
        counts[n, i, j] = sum(a·a)² / sum((a·a)²)

    The second is the effective number of pixels, which is small if a few spots hold all structure.
    """


@Primitive
def find_peaks(backend: Backend, scores: Array, counts: Array) -> NDArray[np.float32]:
    """Return a table on the host with a row of `PEAK_COLUMNS` for each plane of scores.

    A peak is a positive score that none of its neighbours exceeds. Its height is interpolated:
    each axis adds the rise of the parabola through the score and its two neighbours, if it has
    both. The row describes the highest peak, and ends with the height of the next, or -1. Scores
    beyond the plane are NaN. A plane without a peak gives its first position.
    """
