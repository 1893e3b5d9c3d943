"""Reads the nodata value of an xarray DataArray, and carries its labels over to results."""

from typing import Any

import numpy as np

from ..core.image import Number

# rioxarray looks for a nodata value in these attributes, in this order.
_NODATA_ATTRIBUTES = ("_FillValue", "missing_value", "fill_value", "nodata")
# The rest of an encoding says how to pack the input's values, which would ruin a result's.
_KEPT_ENCODING = ("grid_mapping", "coordinates")


def declared_nodata(image: Any) -> Any:
    """Return the nodata value in a DataArray's attributes, or None."""
    for name in _NODATA_ATTRIBUTES:
        if name in image.attrs:
            return np.ravel(image.attrs[name])[0]
    return next(iter(image.attrs.get("nodatavals", ())), None)


def masked_data(image: Any) -> Any:
    """Return a DataArray's values, with NaN in place of its nodata value."""
    nodata = declared_nodata(image)
    return (image if nodata is None or np.isnan(nodata) else image.where(image != nodata)).data


def labelled_like(image: Any, data: Any, nodata: Number | None, offset_gain: float | None) -> Any:
    """Return `data` as a DataArray with the labels of `image` and the attributes that still hold.

    `offset_gain` is the factor on the image's offset, or None if the values have lost their unit.
    """
    result = image.copy(deep=False, data=data)
    result.encoding = {key: image.encoding[key] for key in _KEPT_ENCODING if key in image.encoding}
    dropped = {*_NODATA_ATTRIBUTES, "nodatavals", "valid_range", "valid_min", "valid_max"}
    if offset_gain is None:
        dropped |= {"scale_factor", "add_offset", "units"}
    result.attrs = {
        key: value
        for key, value in image.attrs.items()
        if key not in dropped and not str(key).startswith("STATISTICS_")
    }
    if "add_offset" in result.attrs:
        result.attrs["add_offset"] = result.attrs["add_offset"] * offset_gain
    had_nodata = declared_nodata(image) is not None or "_FillValue" in image.encoding
    if nodata is not None or (had_nodata and result.dtype.kind in "fc"):
        for name in [name for name in _NODATA_ATTRIBUTES if name in image.attrs] or ["_FillValue"]:
            result.attrs[name] = result.dtype.type(np.nan if nodata is None else nodata)
    return result
