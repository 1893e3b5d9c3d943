"""The primitives of this package in NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...backends.reference.pixels import decode, encode
from ...core.image import Array, Number, Source, Target
from . import primitives

_ROWS_AT_ONCE = 32


@primitives.lay_out.reference
def lay_out(backend: Backend, pixels: Array, blocks: Array, fill: Number, predictor: int) -> None:
    height, width, samples = blocks.shape[3:]
    for plane, down, across in np.ndindex(blocks.shape[:3]):
        bands, block = pixels[plane * samples :][:samples], blocks[plane, down, across]
        part = bands[:, down * height :, across * width :][:, :height, :width]
        block[...] = fill
        block[: part.shape[1], : part.shape[2]] = np.moveaxis(part, 0, -1)
        if block.dtype.kind == "f":
            block[np.isnan(block)] = np.nan
        if predictor == 2:
            _take_differences(block.view(f"u{block.itemsize}"))
        elif predictor == 3:
            big_endian = block.astype(block.dtype.newbyteorder(">")).reshape(height, -1, 1)
            octets = block.view(np.uint8).reshape(height, -1, samples)
            octets[...] = big_endian.view(np.uint8).swapaxes(1, 2).reshape(octets.shape)
            _take_differences(octets)


def _take_differences(rows: NDArray[Any]) -> None:
    rows[:, 1:] = np.diff(rows, axis=1)


@primitives.halve.reference
def halve(
    backend: Backend,
    source: Source,
    target: Target,
    corner: tuple[int, int],
    size: tuple[int, int],
) -> None:
    for top in range(0, target.pixels.shape[-2], _ROWS_AT_ONCE):
        bottom = top + _ROWS_AT_ONCE
        strip = target.part(np.s_[..., top:bottom, :])
        values = decode(source.part(np.s_[..., 2 * top : 2 * bottom + 1, :]))
        is_valid = ~np.isnan(values)
        sums = np.stack([np.where(is_valid, values, 0), is_valid]) / 16  # so that none overflows
        for axis, start, length in zip((-2, -1), (corner[0] + top, corner[1]), size, strict=True):
            sums = _sum_by_area(sums, axis, start, strip.pixels.shape[axis], length)
        with np.errstate(invalid="ignore"):
            means = sums[0] / sums[1]
        if target.pixels.dtype.kind in "iu":
            means = np.where(means % 1 == 0.5, means + np.sign(means) / 4, means)
        encode(means.astype(source.work_dtype), strip)


def _sum_by_area(
    values: NDArray[Any], axis: int, start: int, count: int, length: int
) -> NDArray[Any]:
    """Sum along an axis, weighting each pixel by its overlap with a pixel of the overview."""
    values = np.moveaxis(values, axis, -1)
    numbers = start + np.arange(count)
    halved = max(length // 2, 1)
    low, high = numbers * length / halved, (numbers + 1) * length / halved
    total = np.zeros((*values.shape[:-1], count))
    for pixels in (2 * numbers, 2 * numbers + 1, 2 * numbers + 2):
        overlaps = np.maximum(np.minimum(pixels + 1, high) - np.maximum(pixels, low), 0)
        total += overlaps * values.take(pixels - 2 * start, axis=-1, mode="clip")
    return np.moveaxis(total, -1, axis)
