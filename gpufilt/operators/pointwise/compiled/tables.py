"""Maps pixels of 8 or 16 bits through a table of all their values.

A CPU then needs one load for each pixel, whatever the map and the result's type. A GPU computes any
of these maps faster than it moves the pixels, and takes no tables.
"""

import math
from collections.abc import Callable, Hashable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ....backends.compiled import recording
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.tiles import TileLayout
from ....core.dtypes import FLOAT32
from ....core.image import Array, DType, Source, Target
from .records import PlanesLaunch
from .rows import are_on_the_host, in_long_rows

_PIXELS_PER_ENTRY = 4  # from which it pays to compute a table for a single use
_TILE_PIXELS = 1 << 16
_WORK_PER_PIXEL = 8


def map_fixed(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    compute: Callable[..., None],
    *parameters: Hashable,
) -> None:
    """Do what `compute(backend, source, target, *parameters)` does, which maps all pixels alike."""
    _, source, target = in_long_rows(source.pixels.ndim, source, target)
    if not _can_translate(source, target):
        return compute(backend, source, target, *parameters)
    stored = source.pixels.dtype, source.work_dtype, source.nodata
    table = _fixed_table(backend, stored, target.pixels.dtype, target.nodata, compute, parameters)
    return _translate(backend, source, target, recording.constant(table), source.pixels.ndim)


def map_planes(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    ndim: int,
    compute: Callable[[Source, Target, int], None],
) -> None:
    """Do what `compute(source, target, ndim)` does, which has a map for each plane."""
    ndim, source, target = in_long_rows(ndim, source, target)
    shape, dtype = source.pixels.shape, source.pixels.dtype
    entries = 1 << 8 * dtype.itemsize
    if not _can_translate(source, target) or math.prod(shape[-ndim:]) < _PIXELS_PER_ENTRY * entries:
        return compute(source, target, ndim)
    tables = backend.empty((math.prod(shape[:-ndim]), 1, entries), target.pixels.dtype)
    values = np.broadcast_to(recording.constant(_all_values(dtype)), tables.shape)
    compute(source._replace(pixels=values), target._replace(pixels=tables), 2)
    return _translate(backend, source, target, tables, ndim)


def _can_translate(source: Source, target: Target) -> bool:
    pixels = source.pixels
    return (
        pixels.dtype.kind in "iu"
        and pixels.dtype.itemsize <= 2
        and are_on_the_host(source, target)
        and all(it.nodata_mask is None for it in (source, target))
    )


@cache
def _all_values(dtype: DType) -> Array:
    """Return each value of a type, in the order of their bits."""
    return np.arange(1 << 8 * dtype.itemsize, dtype=f"u{dtype.itemsize}").view(dtype)[None]


@lru_cache(maxsize=32)
def _fixed_table(
    backend: CompiledBackend,
    stored: tuple[DType, DType, Any],
    result_dtype: DType,
    result_nodata: Any,
    compute: Callable[..., None],
    parameters: tuple[Hashable, ...],
) -> Array:
    dtype, work_dtype, nodata = stored
    values = Source(_all_values(dtype), work_dtype, nodata=nodata)
    table = np.empty(values.pixels.shape, result_dtype)
    with recording.diverted(lambda _: None):  # a replay finds the table ready
        compute(backend, values, Target(table, result_nodata), *parameters)
    return table


def _translate(
    backend: CompiledBackend, source: Source, target: Target, tables: Array, ndim: int
) -> None:
    as_stored = source._replace(work_dtype=FLOAT32)  # the kernel computes nothing
    launch = PlanesLaunch(backend, "translate", as_stored, ndim, struct="Translate")
    launch.write(launch.arguments.target, target)
    launch.point_to_planes(launch.arguments.tables, tables)
    width = min(launch.image[1], _TILE_PIXELS)
    launch.run(TileLayout((_TILE_PIXELS // width, width), 0, {}), _WORK_PER_PIXEL)
