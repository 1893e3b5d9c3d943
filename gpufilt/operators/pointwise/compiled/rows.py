"""Lays pixels out in long rows for a CPU, which pays for each row and each tile that it begins."""

import math
from typing import Any

import numpy as np

from ....backends.compiled.tiles import Shape, TileLimits
from ....core.image import Array, Source, Target

_LONG_ROW = 512
_ROWS_OF_A_RUN = 4


def are_on_the_host(*images: Source | Target) -> bool:
    """Return whether all are in a CPU's memory, which the images within a chain are not."""
    return all(isinstance(image.pixels, np.ndarray) for image in images)


def in_long_rows(ndim: int, *images: Any) -> tuple[Any, ...]:
    """Return `ndim` and the images, viewed with each plane in a few long rows if memory allows.

    The order of a plane's pixels changes, but in the same way for all the images.
    """
    pixels = images[0].pixels
    is_long = pixels.shape[-1] >= _LONG_ROW and pixels.strides[-1] == pixels.dtype.itemsize
    if is_long or not are_on_the_host(*images):
        return ndim, *images
    axes = range(pixels.ndim)
    order = (*axes[:-ndim], *sorted(axes[-ndim:], key=lambda axis: -pixels.strides[axis]))
    arrays = [it for image in images for it in (image.pixels, image.nodata_mask) if np.ndim(it)]
    are_packed = (a.shape == pixels.shape and a.transpose(order).flags.c_contiguous for a in arrays)
    if not all(are_packed):
        return ndim, *images
    rows = math.gcd(math.prod(pixels.shape[-ndim:]), _ROWS_OF_A_RUN)

    def view(array: Array) -> Array:
        return array.transpose(order).reshape(*pixels.shape[:-ndim], rows, -1)

    return 2, *(image.viewed(view) for image in images)


def flat_tile(limits: TileLimits, itemsize: int, image: Shape, pixels: int) -> Shape:
    """Return the widest tile of about so many pixels."""
    width = limits.fitted((1, pixels // limits.run_height), image, itemsize)[1]
    return limits.fitted((pixels // width, width), image, itemsize)
