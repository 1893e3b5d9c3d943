"""Reads the nodata value of an xarray DataArray, and carries its labels over to results."""

from typing import Any

import numpy as np

from ..core.image import Number
from .operation import Calibration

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


def declared_calibrations(image: Any) -> tuple[list[Calibration], int]:
    """Return the calibration of each of a DataArray's bands or one for all, and the bands' axis.

    Where a file's bands differ, rioxarray lists the values for all of them. The lists outlast a
    selection of bands, so they are looked up by the bands' numbers.
    """
    attrs = image.attrs
    columns = np.broadcast_arrays(
        np.ravel(attrs.get("scale_factor", attrs.get("scales", 1))),
        np.ravel(attrs.get("add_offset", attrs.get("offsets", 0))),
        np.ravel(attrs.get("units", "")),
    )
    listed = [
        Calibration(float(scale), float(offset), str(unit) if unit else None)
        for scale, offset, unit in zip(*columns, strict=True)
    ]
    if len(set(listed)) == 1:
        return listed[:1], 0
    by_number = dict(enumerate(listed, 1))
    numbers = np.ravel(image.coords["band"]).tolist() if "band" in image.coords else [None]
    if not by_number.keys() >= set(numbers):
        raise ValueError(
            f"image lists the scales, offsets or units of {len(listed)} bands, but has no "
            "coordinate 'band' that numbers its own from 1"
        )
    return [by_number[n] for n in numbers], image.dims.index("band") if len(numbers) > 1 else 0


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
