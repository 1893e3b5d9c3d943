"""Reads which values of a DataArray are missing, from its attributes."""

import math
import re
from typing import Any

import numpy as np

from ...core.dtypes import check_nodata
from ...core.image import Number
from ...core.validity import Validity

# Every value in CF's two attributes is missing. rioxarray falls back on the others, in this order.
_CF_FILLS = ("_FillValue", "missing_value")
FILL_ATTRIBUTES = (*_CF_FILLS, "fill_value", "nodata", "nodatavals")
RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")


def pixels_of(image: Any) -> Any:
    """Return a DataArray's values. NetCDF 3 has no unsigned types, and marks them instead."""
    return image.data.astype(f"u{image.dtype.itemsize}") if _is_unsigned(image) else image.data


def _is_unsigned(image: Any) -> bool:
    return image.dtype.kind == "i" and str(image.attrs.get("_Unsigned")).lower() == "true"


def fill_values(image: Any) -> list[Number]:
    """Return the distinct values that a DataArray declares as missing, the main one first."""
    names = [name for name in FILL_ATTRIBUTES if _numbers(image, name)]
    counted = [name for name in names if name in _CF_FILLS] or names[:1]
    values = list(dict.fromkeys(value for name in counted for value in _numbers(image, name)))
    if counted == ["nodatavals"] and len(set(map(str, values))) > 1:
        raise ValueError(f"the bands have different nodata values, {values}; mask them first")
    return values


def declared_nodata(image: Any) -> Number | None:
    """Return the main one of the values that stand for a missing pixel, NaN aside, or None."""
    return next(filter(math.isfinite, fill_values(image)), None)


def further_validity(image: Any) -> Validity | None:
    """Return what a DataArray declares as missing besides its main nodata value, or None."""
    further = list(filter(math.isfinite, fill_values(image)))[1:]
    validity = Validity(tuple(further), *_valid_range(image))
    return None if validity == Validity() else validity


def validity_of(image: Any) -> Validity:
    """Return all that a DataArray declares as missing."""
    return Validity(tuple(filter(math.isfinite, fill_values(image))), *_valid_range(image))


def masked_data(image: Any) -> Any:
    """Return a DataArray's values, with NaN for each that it declares as missing."""
    pixels, validity = pixels_of(image), validity_of(image)
    if validity == Validity() or pixels.dtype.kind not in "biuf":
        return pixels
    floats = pixels.astype(np.result_type(pixels.dtype, np.float32))
    return np.where(validity.missing_in(pixels), np.nan, floats)


def _numbers(image: Any, name: str) -> list[Number]:
    """Return the numbers in an attribute. GDAL hands some on as a text, such as "0, 16000"."""
    given = image.attrs.get(name)
    if given is None or image.dtype.kind == "b":  # a comparison keeps its operand's attributes
        return []
    if isinstance(given, str):
        try:
            given = [float(word) for word in re.findall(r"[^\s,{}\[\]()]+", given)]
        except ValueError:
            return []  # a remark, such as "none"
    values = [check_nodata(value, name) for value in np.ravel(given)]
    numbers = [value for value in values if value is not None]
    packed = np.dtype(image.encoding.get("dtype", image.dtype))
    if _is_unsigned(image) or str(image.encoding.get("_Unsigned")).lower() == "true":
        return [value + 256**packed.itemsize if value < 0 else value for value in numbers]
    return numbers


def _valid_range(image: Any) -> tuple[float, float]:
    """Return the least and the greatest valid value, as the DataArray now holds its values.

    CF gives the range in packed values. When xarray unpacks them, it moves their scale and offset
    to the encoding, and leaves the range as it is.
    """
    given = [np.asarray(image.attrs[name]) for name in RANGE_ATTRIBUTES if name in image.attrs]
    if not given:
        return -math.inf, math.inf
    ends = _numbers(image, "valid_range")
    if len(ends) != 2:
        ends = [
            *(_numbers(image, "valid_min")[:1] or [-math.inf]),
            *(_numbers(image, "valid_max")[:1] or [math.inf]),
        ]
    low, high = sorted(ends)

    packing = {"scale_factor", "add_offset"}
    is_unpacked = bool(packing & image.encoding.keys()) and not packing & image.attrs.keys()
    described = image.encoding if is_unpacked else image.attrs
    scale = float(np.ravel(described.get("scale_factor", 1))[0]) or 1.0
    offset = float(np.ravel(described.get("add_offset", 0))[0])
    packed = np.dtype(image.encoding.get("dtype", image.dtype))
    if {"scales", "offsets"} & image.encoding.keys():
        return -math.inf, math.inf  # each band was unpacked in its own way
    if packed.kind == "f" and not is_unpacked and not packing & image.attrs.keys():
        # A range in a file's short integers belongs to packed values, whose scale has been lost.
        is_stale = given[0].dtype.kind in "iu" and given[0].dtype.itemsize < 8
        return (-math.inf, math.inf) if is_stale else (low, high)

    if is_unpacked:
        slack = 0.5 * (packed.kind in "iu")  # unpacking has rounded the values at the ends
        as_packed = [(low - slack) * scale + offset, (high + slack) * scale + offset]
        as_physical = [low, high]
    else:
        as_packed = [low, high]
        as_physical = [(low - offset) / scale, (high - offset) / scale]
    # Against the convention, some files give a range of floats in physical values.
    is_ambiguous = given[0].dtype.kind == "f" and packed.kind in "iu"
    ends = as_packed + as_physical * is_ambiguous
    return min(ends), max(ends)
