"""Converts stored values to working ones, in which NaN is missing, and back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.image import Source, Target, encoding

Values = NDArray[Any]


def decode(source: Source) -> Values:
    """Return a copy of the image in its working type, with NaN for each missing pixel."""
    stored = source.pixels
    values: Values = stored.astype(source.work_dtype)
    if stored.dtype.kind == "f":
        values[np.isinf(stored)] = np.nan
    if source.nodata is not None:
        low, high = source.nodata
        values[(stored >= low) & (stored <= high)] = np.nan
    if source.nodata_mask is not None:
        values[source.nodata_mask] = np.nan
    return values


def encode(values: Values, target: Target) -> None:
    """Store working values: rounded, saturated, and kept clear of the nodata value."""
    dtype = target.pixels.dtype
    if dtype == values.dtype and target.nodata is None and target.nodata_mask is None:
        target.pixels[...] = values
        return
    rules = encoding(dtype, target.nodata)
    missing = np.isnan(values)
    if rules.below < rules.above:
        away = np.where(values < rules.nodata, rules.below, rules.above).astype(values.dtype)
        values = np.where((values > rules.below) & (values < rules.above), away, values)
    values = np.clip(values, rules.lowest, rules.highest)
    with np.errstate(invalid="ignore"):  # what cannot be cast is replaced below
        target.pixels[...] = values if dtype.kind == "f" else np.rint(values)
    if dtype.kind != "f" and dtype.itemsize == 8:  # the largest round up as floats, out of range
        target.pixels[values >= np.iinfo(dtype).max] = np.iinfo(dtype).max
    target.pixels[missing] = rules.fill
    if target.nodata_mask is not None and missing.any():
        target.nodata_mask[missing if target.nodata_mask.ndim else ...] = True
