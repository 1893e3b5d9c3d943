"""Local planes in place of missing pixels, in NumPy and in float64."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import OUTSIDE, Block, blocks, extended_indices
from ...backends.reference.pixels import Values, decode, encode
from ...core.dtypes import FLOAT64
from ...core.image import Border, Source, Target
from ...core.masks import Blend, DenseMask, SeparableMask, Weights
from . import primitives
from .plane_fit import FitAxis, PlaneFit

_Filter = Callable[[Source, Target], None]

_MIN_SPREAD = _MIN_DETERMINANT = 1e-4
_BLOCK_SIDES = {1: 256, 2: 128, 3: 32}


@primitives.correlate_fitted.reference
def _correlate_fitted(
    backend: NumpyBackend,
    source: Source,
    targets: Sequence[Target],
    masks: Sequence[SeparableMask | DenseMask],
    fit: PlaneFit,
    blend: Blend | None = None,
) -> None:
    def correlation(mask: SeparableMask | DenseMask, blend: Blend | None = None) -> _Filter:
        if isinstance(mask, DenseMask):
            return lambda image, into: primitives.correlate_dense(backend, image, into, mask)
        return lambda image, into: primitives.correlate_separable(backend, image, into, mask, blend)

    if _is_all_valid(source):
        for mask, target in zip(masks, targets, strict=True):
            correlation(mask, blend)(source, target)
        return
    results = [np.empty(source.pixels.shape, source.work_dtype) for _ in masks]
    for mask, result in zip(masks, results, strict=True):
        correlation(mask, blend)(source, Target(result))
    is_near = _near_missing(source, fit.reach)
    for block, region, core in _windows(source, fit):
        if not is_near[block].any():
            continue
        planes = _Planes(source.part(region), fit)
        for mask, result in zip(masks, results, strict=True):
            fitted = planes.filtered(correlation(mask), mask.total, mask.moments)[core]
            if blend is not None:
                fitted = blend.gain * fitted + blend.addend_gain * decode(blend.addend.part(block))
            with np.errstate(over="ignore"):
                np.copyto(result[block], fitted, where=is_near[block])
    for result, target in zip(results, targets, strict=True):
        encode(result, target)


def _windows(source: Source, fit: PlaneFit) -> Iterator[tuple[Block, Block, Block]]:
    """Yield blocks, each with the region that it depends on and its own place in that region."""
    shape = source.pixels.shape
    reach = (0,) * (len(shape) - len(fit.reach)) + fit.reach
    whole = tuple(slice(0, size) for size in shape)
    needs_both_ends = source.border.mode == "wrap" or fit.extended_by is not None
    for block in [whole] if needs_both_ends else blocks(shape, [4 * r + 1 for r in reach]):
        region = tuple(
            slice(max(part.start - r, 0), part.stop + r)
            for part, r in zip(block, reach, strict=True)
        )
        pairs = zip(block, region, strict=True)
        yield block, region, tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


def filter_whole_image(
    source: Source, target: Target, apply: _Filter, total: float, fit: PlaneFit
) -> None:
    """Apply a symmetric filter whose weights sum to `total`, with planes for missing pixels."""
    if _is_all_valid(source):
        apply(source, target)
    else:
        encode(_Planes(source, fit).filtered(apply, total, [0] * len(fit.reach)), target)


def _is_all_valid(source: Source) -> bool:
    if not source.may_have_missing:
        return True
    return not source.border.is_missing and not np.isnan(decode(source)).any()


def _near_missing(source: Source, reach: Sequence[int]) -> NDArray[np.bool_]:
    """Return True for the pixels that have a missing one within reach."""
    near = np.isnan(decode(source))
    for axis, radius in enumerate(reach, start=-len(reach)):
        size = near.shape[axis]
        radius = min(radius, size)
        reads = extended_indices(np.arange(-radius - 1, size + radius), size, source.border.mode)
        line = near.take(reads, axis).swapaxes(axis, -1)
        line[..., reads == OUTSIDE] = source.border.is_missing
        counts = line.cumsum(-1, np.int32)
        near = (counts[..., 2 * radius + 1 :] > counts[..., :size]).swapaxes(axis, -1)
    return near


class _Planes:
    """The plane around each pixel of an image: its `level` at that pixel, and its `slopes`."""

    def __init__(self, source: Source, fit: PlaneFit) -> None:
        self._pixels = pixels = decode(source._replace(work_dtype=FLOAT64))
        self._border, self._fit, self._axes = source.border, fit, fit.axes(source)
        ndim = len(fit.reach)
        self._level, self._slopes = np.empty(pixels.shape), np.empty((*pixels.shape, ndim))
        side = _BLOCK_SIDES[ndim]
        cuts = (
            [
                (slice(at, at + side), *self._window_matrices(taps, axis, at, min(at + side, n)))
                for at in range(0, n, side)
            ]
            for taps, axis, n in zip(fit.window.taps, self._axes, pixels.shape[-ndim:], strict=True)
        )
        for block in itertools.product(*cuts):
            core, reads, matrices = zip(*block, strict=True)
            around = pixels[(slice(None),) * (pixels.ndim - ndim) + np.ix_(*reads)]
            solved = _solve(around, pixels[..., *core], matrices)
            self._level[..., *core], self._slopes[..., *core, :] = solved

    def filtered(self, apply: _Filter, total: float, moments: Sequence[float]) -> Values:
        """Return the result of a filter whose weights have this sum and these first moments."""
        border, ndim = self._border, len(self._axes)
        # A border that wraps and does not fold needs places beyond the edges.
        margins = [
            0 if border.mode != "wrap" or axis.folds else reach
            for axis, reach in zip(self._axes, self._fit.reach, strict=True)
        ]
        widths = [(0, 0)] * (self._pixels.ndim - ndim) + [(m, m) for m in margins]
        pixels = np.pad(self._pixels, widths, "wrap")
        core = (..., *(slice(m, -m or None) for m in margins))

        def run(image: Values, outside: float = 0) -> Values:
            result = np.empty(image.shape)
            apply(Source(image, FLOAT64, Border(border.mode, outside)), Target(result))
            return result[core]

        def weight_on(chosen: NDArray[np.bool_]) -> Values:
            """Return the filter's sum over the plane at the chosen pixels."""
            weight = run(chosen.astype(float))
            result = self._level * weight
            for index, axis in enumerate(self._axes):
                positions = np.arange(pixels.shape[index - ndim])
                places = self._places(axis, positions - margins[index]) - axis.size / 2
                places = places.reshape(-1, *[1] * (ndim - 1 - index))
                own = np.broadcast_to(places, pixels.shape)[core]
                result += self._slopes[..., index] * (run(chosen * places) - own * weight)
            return result

        missing = np.isnan(pixels)
        result = run(np.nan_to_num(pixels), 0 if border.is_missing else border.cval)
        if border.is_missing:
            result += self._level * total + self._slopes @ np.array(moments) - weight_on(~missing)
        else:
            result += weight_on(missing)
        result[missing[core]] = np.nan
        return result

    def _places(self, axis: FitAxis, positions: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the plane's coordinate for these positions along an axis of the source."""
        places = positions - axis.margin
        mode = self._proper_border.mode
        return extended_indices(places, axis.size, mode) if axis.folds else places

    @property
    def _proper_border(self) -> Border:
        return self._border if self._fit.extended_by is None else self._fit.extended_by[0]

    def _window_matrices(
        self, taps: Weights, axis: FitAxis, start: int, stop: int
    ) -> tuple[NDArray[np.intp], Values]:
        """Return the indices that the window reads for a run of pixels, and three matrices.

        Matrix n takes the values at those indices to each pixel's sum of taps * offset**n * value.
        """
        own = np.arange(start, stop)[:, None]
        positions = own + np.arange(len(taps)) - len(taps) // 2
        offsets = self._places(axis, positions) - self._places(axis, own)
        weights = np.broadcast_to(taps, positions.shape)
        if self._proper_border.mode == "constant":
            weights = weights * ((positions >= axis.margin) & (positions < axis.margin + axis.size))
        indices = extended_indices(positions, axis.size + 2 * axis.margin, self._border.mode)
        reads = np.flatnonzero(np.bincount(indices[indices != OUTSIDE]))
        cells = (own - start) * len(reads) + np.searchsorted(reads, indices)
        shape = (stop - start, len(reads))
        sums = (
            np.bincount(cells.ravel(), (weights * offsets**n).ravel(), shape[0] * shape[1])
            for n in range(3)
        )
        return reads, np.stack([matrix.reshape(shape) for matrix in sums])


def _solve(around: Values, centres: Values, matrices: Sequence[Values]) -> tuple[Values, Values]:
    """Return the level and the slopes of the least-squares plane at each pixel of a block."""
    ndim, valid = len(matrices), ~np.isnan(around)
    ones, values = valid.astype(float), np.nan_to_num(around)

    def weighted(image: Values, *factors: int) -> Values:
        for axis, by_power in enumerate(matrices):
            lines = image.swapaxes(axis - ndim, -1) @ by_power[factors.count(axis)].T
            image = lines.swapaxes(axis - ndim, -1)
        return image

    support = weighted(ones)

    def mean(image: Values, *factors: int) -> Values:
        total = weighted(image, *factors)
        return np.asarray(np.divide(total, support, out=np.zeros_like(total), where=support > 0))

    axes = range(ndim)
    average = np.where(support > 0, mean(values), centres)
    centroid = np.stack([mean(ones, i) for i in axes], -1)
    trend = np.stack([mean(values, i) for i in axes], -1) - centroid * mean(values)[..., None]
    covariance = -centroid[..., None] * centroid[..., None, :]
    for i, j in itertools.product(axes, axes):
        covariance[..., i, j] += mean(ones, i, j)

    variances = np.diagonal(covariance, 0, -2, -1)
    scales = np.where(variances > _MIN_SPREAD, np.maximum(variances, _MIN_SPREAD) ** -0.5, 0)
    correlation = covariance * scales[..., None] * scales[..., None, :]
    correlation[..., axes, axes] = 1
    is_fixed = np.linalg.det(correlation) > _MIN_DETERMINANT
    correlation[~is_fixed], scales[~is_fixed] = np.eye(ndim), 0
    slopes = scales * np.linalg.solve(correlation, (scales * trend)[..., None])[..., 0]
    return average - (slopes * centroid).sum(-1), slopes
