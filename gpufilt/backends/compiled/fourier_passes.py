"""The arguments of the passes in kernels/runtime/cpu/spectra.cpp, which only a CPU has."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...core.image import Array, DType
from ...core.memory import round_up
from . import sources
from .fourier_tables import FourierTables, fourier_tables
from .tiles import TileLimits


class AxisPass(NamedTuple):
    """The launch that transforms along one axis, without its direction and its addresses."""

    kernel: str
    arguments: Any
    tiles: int
    tables: FourierTables


@lru_cache(maxsize=32)
def plan_passes(
    limits: TileLimits, shape: tuple[int, ...], rank: int, work_dtype: DType
) -> tuple[int, list[AxisPass]]:
    """Return the distance of the rows in bytes, and the passes from the last axis to the first."""
    assert limits.vector_bytes
    itemsize, width = work_dtype.itemsize, shape[-1]
    lanes, bins = limits.vector_bytes // itemsize, width // 2 + 1
    pitch = limits.stride(2 * round_up(bins, lanes), itemsize) * itemsize
    suffix = "float" if work_dtype == np.float32 else "double"

    def line_bytes(tables: FourierTables) -> int:
        return round_up(tables.padded + 1, lanes) * 2 * lanes * itemsize

    def along_rows() -> AxisPass:
        tables = fourier_tables(width if width % 2 else width // 2, work_dtype)
        rows = math.prod(shape[:-1])
        tiles, arguments = -(-rows // lanes), sources.struct("FourierRows")()
        arguments.grid = 1, 1, rows, width, lanes, width, tiles, 1, 2 * line_bytes(tables)
        arguments.rows.stride = 0, 0, pitch, itemsize
        arguments.tables, arguments.twiddles = tables.arguments, tables.twiddles
        return AxisPass(f"fourier_rows_{suffix}", arguments, tiles, tables)

    def down_columns(axis: int) -> AxisPass:
        height, depth = shape[axis], math.prod(shape[axis + 1 : -1])
        batch, strips = math.prod(shape[:axis]), -(-bins // lanes)
        tables, arguments = fourier_tables(height, work_dtype), sources.struct("FourierColumns")()
        arguments.grid = batch, depth, height, bins, height, lanes, 1, strips, line_bytes(tables)
        arguments.rows.stride = height * depth * pitch, pitch, depth * pitch, 2 * itemsize
        arguments.tables = tables.arguments
        return AxisPass(f"fourier_columns_{suffix}", arguments, batch * depth * strips, tables)

    return pitch, [along_rows(), *map(down_columns, range(-2, -rank - 1, -1))]


def point_at_factors(columns: Any, factors: Array, address: int, rank: int) -> None:
    """Give a `FourierColumns` the factors of one spectrum. Their rows must be contiguous."""
    steps = factors.strides
    assert factors.shape[-1] == 1 or steps[-1] == factors.itemsize
    columns.factors.data, columns.has_real_factors = address, factors.dtype.kind == "f"
    columns.factors.stride = 0, steps[-2], steps[-rank], factors.itemsize
