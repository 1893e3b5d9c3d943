"""The tables of kernels/linear/running_sums.cuh, which explains the method.

Any list of taps may try it. It is taken only if every weight that the tables come to is close to
its tap, so smooth lists such as Gaussians and their derivatives qualify, and others do not.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ....backends.compiled import sources
from ....core.masks import Weights

# The greatest error of a weight, by the size of the working type. It is relative to the weight
# itself, so that the faint tail of a mask over bright land is as good as its peak over dark water.
_TOLERANCE = {4: 4e-6, 8: 2e-13}
_RANKS = {4: "FLOAT_RANK", 8: "DOUBLE_RANK"}
_LONGEST_BLOCK = 256
_MOST_BLOCKS = 1024  # in a window; more would add up too many rounding errors in a row
_SAMPLES = 48  # the stretches of the taps from which the curves are found
_HEADROOM = 16  # of a sum over the largest result
_CHECKED_AT_ONCE = 128  # pixels, each of which has a weight for every result of a block


@dataclass(frozen=True, eq=False)
class RunningSums:
    """The members of the struct of this name."""

    block: int
    whole_blocks: int
    gain: float
    tables: Weights

    @property
    def rank(self) -> int:
        return int(self.tables.shape[1])

    @property
    def multiplications(self) -> float:
        """Those for each result. Each row is used once for a block, and the curves twice."""
        return self.tables.size / self.block + self.rank


def running_sums(taps: Weights, itemsize: int, longest: int = _LONGEST_BLOCK) -> RunningSums | None:
    """Return the tables with the longest blocks that are accurate, or None if there are none."""
    return _running_sums(np.asarray(taps, float).tobytes(), itemsize, longest)


@lru_cache(maxsize=64)
def _running_sums(stored: bytes, itemsize: int, longest: int) -> RunningSums | None:
    taps = np.frombuffer(stored)
    peak, tolerance = np.abs(taps).max(), _TOLERANCE[itemsize]
    if len(taps) < 3 or np.count_nonzero(taps == 0) > 1:  # a derivative's centre may be 0
        return None
    taps, envelope = taps / peak, _envelope(taps / peak)
    if envelope.min() < np.finfo(np.float32).tiny:
        return None
    is_flat = np.ptp(taps) == 0
    rank = 1 if is_flat else sources.constant("linear/running_sums.cuh", _RANKS[itemsize])
    # A power of two, so that equal taps sum whole numbers exactly.
    scale = 2.0 ** -math.ceil(math.log2(_HEADROOM * np.abs(taps).sum()))

    # Beyond 4 roots of the length, a longer block saves next to nothing.
    count = math.ceil((len(taps) - 1) / min(4 * math.sqrt(len(taps)), longest))
    while (block := (len(taps) - 1) // count) > rank and count <= _MOST_BLOCKS:
        curves = np.ones((block, 1)) if is_flat else _curves(taps, envelope, block, rank, tolerance)
        if curves is not None:
            sums = _tabulate(taps * scale, envelope, curves, tolerance)
            if _is_accurate(sums, taps * scale, tolerance * envelope * scale, itemsize):
                return replace(sums, gain=peak / scale, tables=sums.tables.astype(f"f{itemsize}"))
        count += 1 + count // 8
    return None


def _envelope(taps: Weights) -> Weights:
    """Return the taps' magnitudes. If their sign changes, the dips between peaks are filled in."""
    sizes: Weights = np.abs(taps)
    if taps.min() < 0 < taps.max():
        sizes = np.minimum(np.maximum.accumulate(sizes), np.maximum.accumulate(sizes[::-1])[::-1])
    return sizes


def _nodes(block: int, rank: int) -> NDArray[np.intp]:
    """Return distinct places in a block, which crowd towards its ends as Chebyshev's do."""
    spread = (block - rank) * (1 - np.cos(np.linspace(0, np.pi, rank))) / 2
    return np.asarray(np.arange(rank) + np.rint(spread), np.intp)


def _curves(
    taps: Weights, envelope: Weights, block: int, rank: int, tolerance: float
) -> Weights | None:
    """Return the columns that best interpolate any stretch of the taps from its nodes.

    They span the leading singular vectors of the stretches. Return None if they are too few.
    """
    starts = np.linspace(0, len(taps) - block, _SAMPLES).astype(int)
    stretches, sizes = (sliding_window_view(line, block)[starts] for line in (taps, envelope))
    # Faint polynomials keep the curves smooth where the taps need fewer than `rank`.
    polynomials = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, block), rank - 1).T
    samples = stretches / envelope[starts + block // 2, None], polynomials * tolerance / 100
    vectors = np.linalg.svd(np.vstack(samples), full_matrices=False)[2][:rank].T
    nodes = _nodes(block, rank)
    curves: Weights = vectors @ np.linalg.pinv(vectors[nodes])
    errors = np.abs(stretches[:, nodes] @ curves.T - stretches)
    return curves if (errors <= tolerance * sizes).all() else None


def _tabulate(taps: Weights, envelope: Weights, curves: Weights, tolerance: float) -> RunningSums:
    """Make the tables. A pixel j weighs taps[j - i] for the result i, so results mirror pixels."""
    block, rank = curves.shape
    whole_blocks = (len(taps) - 1) // block - 1
    nodes, mirrored = _nodes(block, rank), curves[::-1]
    # For each pixel that all results share, its weights at their nodes.
    shared = taps[np.arange(block, len(taps) - 1)[:, None] - (block - 1 - nodes)]
    blocks = shared[: whole_blocks * block].reshape(whole_blocks, block, rank)
    shrinking = 2.0 ** -math.ceil(math.log2(_HEADROOM * block))
    whole = np.hstack((blocks[:, nodes] / shrinking, curves.sum(axis=0)[None] @ blocks[:, nodes]))

    def fitted(first: int) -> Weights:
        """Return the mixtures of curves that fit a block of pixels that some results lack."""
        if rank == 1:
            return np.full((block, 1), taps[0])
        lags = first + np.arange(block)[:, None] - np.arange(block)
        reached = np.clip(lags, 0, len(taps) - 1)
        importance = (lags == reached) / envelope[reached]
        # A faint pull towards 0 settles the mixtures that few results leave open.
        pull = importance.max(axis=1, keepdims=True)[..., None] * tolerance / 300 * np.eye(rank)
        q, r = np.linalg.qr(np.hstack((importance[..., None] * mirrored, pull)))
        wanted = (importance * taps[reached])[..., None]
        return np.asarray(np.linalg.solve(r, q[:, :block].swapaxes(1, 2) @ wanted)[..., 0])

    trailing, leading = fitted(0), fitted(len(taps) - 1)
    rows = mirrored, curves * shrinking, trailing, *whole, shared[whole_blocks * block :], leading
    return RunningSums(block, whole_blocks, 1.0, np.vstack(rows))


def _is_accurate(sums: RunningSums, taps: Weights, allowed: Weights, itemsize: int) -> bool:
    """Return whether each pixel has the right weight for each result of a block, after rounding."""
    block, count, rank = sums.block, sums.whole_blocks, sums.rank
    ends = np.cumsum([block, block, block, count * (rank + 1)])

    def factors(tables: Weights) -> tuple[Weights, Weights]:
        """Return each pixel's mixture, and the curves from the last result to the first."""
        curves, moments, trailing, whole, leading = np.split(tables, ends)
        blocks = moments @ whole.reshape(count, rank + 1, rank)[:, :rank]
        return np.vstack((trailing, *blocks, leading)), curves[::-1].T

    def by_pixel(line: Weights, beyond: float) -> Weights:
        return sliding_window_view(np.pad(line, block - 1, constant_values=beyond), block)

    (mixtures, curves), (sizes, peaks) = factors(sums.tables), factors(np.abs(sums.tables))
    wanted, limits = by_pixel(taps, 0), by_pixel(allowed, np.inf)
    rounding = np.finfo(f"f{itemsize}").eps / 4
    for first in range(0, len(mixtures), _CHECKED_AT_ONCE):
        part = slice(first, first + _CHECKED_AT_ONCE)
        errors = np.abs(mixtures[part] @ curves - wanted[part])
        if not (errors + rounding * (sizes[part] @ peaks) <= limits[part]).all():
            return False
    return True
