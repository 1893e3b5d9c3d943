"""The primitive of `sequence_flow` in NumPy, computed frame by frame."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from ....backends.reference.backend import NumpyBackend
from ....backends.reference.pixels import Values, decode
from ....core.image import Source, Target
from ...geometry.reference import read_extended
from .. import primitives
from ..primitives import TensorFlow
from .planes import correlate, encode_all

_BINOMIAL = np.array([1, 4, 6, 4, 1]) / 16
_SYMMETRIC = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]


@primitives.solve_sequence_flow.reference
def _solve_sequence_flow(
    backend: NumpyBackend,
    frames: Source,
    results: Sequence[Target],
    method: TensorFlow,
    first: int = 0,
) -> None:
    wanted = range(first, first + results[0].pixels.shape[-3])
    for sequence in np.ndindex(frames.pixels.shape[:-3]):
        for frame, sums in enumerate(_structure_tensors(frames.part(sequence), wanted, method)):
            index = (*sequence, frame)
            solved = _solve_tensors(sums, method)
            solved[:, np.isnan(decode(frames.part((*sequence, first + frame))))] = np.nan
            encode_all(list(solved), [target.part(index) for target in results])


def _structure_tensors(frames: Source, wanted: range, method: TensorFlow) -> Iterator[Values]:
    """Yield each frame's tensor as tt, ty, tx, yy, yx, xx, its gradients' weight, and their sum."""
    derivative, smoother = method.derivative, method.smoother
    radius = len(smoother) // 2
    plane = [range(-radius - 2, size + radius + 2) for size in frames.pixels.shape[1:]]
    products: deque[Values] = deque(maxlen=len(_BINOMIAL))
    for frame in range(wanted.start - 2, wanted.stop + 2):
        block = read_extended(frames, np.ix_(range(frame - radius, frame + radius + 1), *plane))
        gt, gy, gx = (
            correlate(block, *(derivative if axis == along else smoother for axis in range(3)))[0]
            for along in range(3)
        )
        tensor = gt * gt, gt * gy, gt * gx, gy * gy, gy * gx, gx * gx
        terms = np.array([*tensor, np.ones_like(gt), gt, gy, gx])
        products.append(np.where(np.isnan(gt + gy + gx), 0, terms))
        if len(products) == len(_BINOMIAL):
            yield correlate(np.stack(products, axis=1), _BINOMIAL, _BINOMIAL, _BINOMIAL)[:, 0]


def _solve_tensors(sums: Values, method: TensorFlow) -> Values:
    """Return dy, dx, the confidence and the case from one frame's structure tensor."""
    tensor = np.moveaxis(sums[_SYMMETRIC,], (0, 1), (-2, -1))
    values, vectors = np.linalg.eigh(np.nan_to_num(tensor))
    third, second, first = np.moveaxis(np.maximum(values, 0), -1, 0)
    is_normal = second <= method.aperture * first
    et, ey, ex = np.moveaxis(
        np.where(is_normal[..., None], vectors[..., 2], vectors[..., 0]), -1, 0
    )
    high, low = np.where(is_normal, [first, second], [second, third])
    with np.errstate(all="ignore"):
        flow = np.array([ey, ex]) * np.where(is_normal, -et / (ey**2 + ex**2), 1 / et)
        confidence = ((high - low) / (high + low)) ** 2
        noise = method.rounding * (sums[3] + sums[5])
        confidence /= 1 + 2 * _disagreement(sums, flow, method.rounding)
        confidence *= 1 - is_normal * np.maximum(third - noise, 0) / (second + noise)
        confidence *= np.clip(2 - 2 * np.hypot(*flow) / method.max_speed, 0, 1)
        support = sums[6]
        is_known = (support >= method.min_support) & (sums[3] + sums[5] > method.floor * support)
    is_known &= (is_normal | (third <= method.misfit * second)) & np.isfinite(flow).all(axis=0)
    quality = np.where(is_known, [np.nan_to_num(confidence), np.where(is_normal, 1, 2)], 0)
    return np.array([*np.where(is_known, flow, np.nan), *quality], sums.dtype)


def _disagreement(sums: Values, flow: Values, rounding: float) -> Values:
    """Return the squared distance to the least-squares flow of the gradients less their mean."""
    mean = sums[7:] / sums[6]
    covariance = sums[_SYMMETRIC,] - sums[7:] * mean[:, None]
    (ty, yy, yx), (tx, _, xx) = covariance[1:] / (sums[3] + sums[5])
    ry, rx = ty + yy * flow[0] + yx * flow[1], tx + yx * flow[0] + xx * flow[1]
    yy, xx = yy + rounding, xx + rounding
    return np.asarray(
        ((xx * ry - yx * rx) ** 2 + (yy * rx - yx * ry) ** 2) / (yy * xx - yx**2) ** 2
    )
