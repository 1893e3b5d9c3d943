"""Reads pixels only in the ways in which GDAL reports errors, and raises whatever it reports."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import libgdal
from ..dataset import Dataset
from . import messages

Window = tuple[tuple[int, int], tuple[int, int]]
"""The start and the stop of some rows, and of some columns."""

_SETTINGS = {
    # Rasterio hears no error from GDAL's own threads, and then takes a failed read for a good one.
    "GDAL_NUM_THREADS": "1",
    "VRT_NUM_THREADS": "1",
    "GDAL_ONE_BIG_READ": "NO",  # that path pads a raw file with zeros
}


def read(dataset: Dataset, bands: Sequence[int], window: Window, out: NDArray[Any]) -> NDArray[Any]:
    """Read a window of some bands into `out`, and return it. A smaller `out` decimates them."""
    (top, bottom), (left, right) = window
    if dataset.driver != "JP2OpenJPEG" or out.shape[1:] != (bottom - top, right - left):
        with _checked(_SETTINGS):
            dataset.read(bands, out=out, window=window)
        return out
    # Within one tile, the codec's threads do report their errors, so they can be kept.
    with _checked({}):
        for rows, columns in itertools.product(*map(_cut, window, dataset.block_shapes[0])):
            part = out[:, rows[0] - top : rows[1] - top, columns[0] - left : columns[1] - left]
            dataset.read(bands, out=part, window=(rows, columns))
    return out


def read_band(dataset: Dataset, band: int, window: Window, size: tuple[int, int]) -> NDArray[Any]:
    """Return a window of one band in its own type, decimated to `size`."""
    plane: NDArray[Any] = read(
        dataset, [band], window, np.empty((1, *size), dataset.dtype_of(band))
    )[0]
    return plane


def read_masks(
    dataset: Dataset, bands: Sequence[int], window: Window, size: tuple[int, int]
) -> NDArray[np.uint8]:
    """Return a window of the masks of some bands, decimated to `size`. Missing pixels are 0."""
    with _checked(_SETTINGS):
        return np.asarray(dataset.read_masks(bands, window=window, out_shape=(len(bands), *size)))


@contextmanager
def _checked(settings: dict[str, str]) -> Iterator[None]:
    with libgdal.thread_settings(settings), messages.listening() as heard:
        yield
    messages.refuse_errors(heard)


def _cut(span: tuple[int, int], step: int) -> list[tuple[int, int]]:
    """Cut a span at the multiples of `step`."""
    start, stop = span
    return list(itertools.pairwise([start, *range(start - start % step + step, stop, step), stop]))
