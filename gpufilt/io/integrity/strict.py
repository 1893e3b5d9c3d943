"""Reads pixels only in the ways in which GDAL reports errors, and raises whatever it reports."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import libgdal
from ..libgdal import Handle, Window
from . import messages

_SETTINGS = {
    # What GDAL says in threads of its own reaches only the terminal.
    "GDAL_NUM_THREADS": "1",
    "VRT_NUM_THREADS": "1",
    "GDAL_ONE_BIG_READ": "NO",  # that path pads a raw file with zeros
}


def read(handle: Handle, bands: Sequence[int], window: Window, out: NDArray[Any]) -> None:
    """Read a window of some bands into `out`. A smaller `out` decimates them."""
    with checked():
        handle.read(bands, window, out)


def read_by_tile(
    handle: Handle,
    bands: Sequence[int],
    window: Window,
    out: NDArray[Any],
    tile: tuple[int, int],
    threads: int,
) -> None:
    """Do as `read` does for JPEG 2000, whose codec can safely use threads within one tile."""
    (top, _), (left, _) = window
    with checked({"GDAL_NUM_THREADS": str(threads)}):
        for rows, columns in itertools.product(*map(_cut, window, tile)):
            part = out[:, rows[0] - top : rows[1] - top, columns[0] - left : columns[1] - left]
            handle.read(bands, (rows, columns), part)


def read_mask(
    handle: Handle, band: int, window: Window, size: tuple[int, int]
) -> NDArray[np.bool_]:
    """Return where the mask of a band hides pixels, in a window that is decimated to `size`."""
    mask = np.empty(size, np.uint8)
    with checked():
        if not handle.has_mask(band):
            raise OSError("its mask can no longer be read")
        handle.read_mask(band, window, mask)
    return np.equal(mask, 0)


@contextmanager
def checked(settings: dict[str, str] = _SETTINGS) -> Iterator[None]:
    """Run a read with these settings, and raise GDAL's first complaint, which names the cause."""
    with libgdal.thread_settings(settings), messages.listening() as heard:
        try:
            with messages.avoiding_deadlock():
                yield
        finally:
            messages.refuse_errors(heard)


def _cut(span: tuple[int, int], step: int) -> list[tuple[int, int]]:
    """Cut a span at the multiples of `step`."""
    start, stop = span
    return list(itertools.pairwise([start, *range(start - start % step + step, stop, step), stop]))
