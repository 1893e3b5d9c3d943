"""Lets each remapping read through its aux inputs, to learn which part of the image it needs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..core.cancellation import raise_if_cancelled
from ..core.optional import is_masked
from . import windows
from .operation import Region
from .remapping import Blocks, Remapping
from .step import Step, Steps
from .stored import StoredArray
from .windows import Reach

_PIXELS_PER_READ = 1 << 20

Reader = tuple[Callable[[Region], Any], Sequence[int] | None]
"""A function that reads a region of an image, and the shape of the blocks that it decodes."""


def reader_of(image: Any) -> Reader | None:
    """Return the reader of an array on the host, or None for one that is lazy or on a GPU."""
    if isinstance(image, StoredArray):
        return image.__getitem__, image.blocks
    return (image.__getitem__, None) if isinstance(image, np.ndarray) else None


def surveyed(
    steps: Steps, shape: Sequence[int], open_reader: Callable[[Any], Reader | None] = reader_of
) -> Steps:
    """Return the steps for an image of this shape, with the closest footprints that can be had."""
    done, grid = [], tuple(shape)
    for step in steps:
        grid = step.result_grid(grid)
        if isinstance(step.operation, Remapping):
            size = [grid[axis] for axis in step.axes]
            blocks = {
                name: _blocks(step, image.shape, reader, size)
                for name, image in step.aux_inputs.items()
                if (reader := open_reader(image))
            }
            step = step._replace(operation=step.operation.surveyed(blocks, size))
        done.append(step)
    return tuple(done)


def _blocks(step: Step, shape: Sequence[int], reader: Reader, size: Sequence[int]) -> Blocks:
    (read, stored), reach = reader, [Reach()] * len(shape)
    for region in windows.pieces(windows.everything(shape), reach, _PIXELS_PER_READ, stored):
        raise_if_cancelled()
        values = read(region)
        if is_masked(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        values = np.moveaxis(values, step.axes, (-2, -1))
        covered = tuple(  # an axis of length 1 is broadcast
            region[axis] if shape[axis] > 1 else slice(0, side)
            for axis, side in zip(step.axes, size, strict=True)
        )
        yield covered, values.reshape(-1, *values.shape[-2:])
