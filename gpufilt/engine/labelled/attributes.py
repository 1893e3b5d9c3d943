"""Reads the scale, offset and unit of a DataArray, and describes a result's values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.image import Number
from ..operation import Calibration, OutputSpec, offset_gain
from .missing import FILL_ATTRIBUTES, RANGE_ATTRIBUTES, fill_values

# rioxarray uses the plural names where the bands of a file differ.
_SCALES, _OFFSETS = ("scale_factor", "scales"), ("add_offset", "offsets")
_MEANING = (*_SCALES, *_OFFSETS, "units")
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
_OUTDATED = (*FILL_ATTRIBUTES, *RANGE_ATTRIBUTES, "actual_range", "_Unsigned")
# The rest of an encoding says how to pack the input's values, which would ruin a result's.
_KEPT_ENCODING = ("grid_mapping", "coordinates")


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
    numbers = np.ravel(image.coords.get("band", 0)).tolist()
    if not by_number.keys() >= set(numbers):
        raise ValueError(
            f"image lists the scales, offsets or units of {len(listed)} bands, but has no "
            "coordinate 'band' that numbers its own from 1"
        )
    return [by_number[n] for n in numbers], image.dims.index("band") if len(numbers) > 1 else 0


def attributes_after(
    image: Any, results: Sequence[OutputSpec], keeps_classes: bool
) -> dict[str, Any]:
    """Return the attributes of `image` that hold after a chain of results, but no fill value."""
    gain = offset_gain(results)
    dropped = {*_OUTDATED, *(() if keeps_classes else _FLAGS)}
    if gain is None:
        dropped.update(_MEANING)
    if gain is None or not np.isclose(gain, 1):
        dropped.add("standard_name")
    attrs = _without(image.attrs, dropped)
    for name in attrs.keys() & set(_OFFSETS):
        offset = attrs[name]
        is_listed = isinstance(offset, list | tuple)
        attrs[name] = tuple(one * gain for one in offset) if is_listed else offset * gain
    if gain is None and (unit := Calibration().after(results).unit):
        attrs["units"] = unit
    return attrs


def describe_result(result: Any, image: Any, attrs: dict[str, Any], nodata: Number | None) -> None:
    """Give a new result these attributes, and its fill value under the names that `image` uses."""
    if result.ndim < image.ndim and isinstance(attrs.get("long_name"), list | tuple):
        attrs = _without(attrs, {"long_name"})  # the names of the bands that were pooled
    result.attrs = attrs | _fill_attributes(image, result.dtype, nodata)
    result.encoding = {key: image.encoding[key] for key in _KEPT_ENCODING if key in image.encoding}


def describe_out(out: Any, attrs: dict[str, Any] | None, nodata: Number | None) -> None:
    """Bring the attributes of `out` in line with the result that it now holds.

    `attrs` are those of the result, or None if the image had no labels to derive them from.
    """
    derived = () if attrs is None else (*_MEANING, *_FLAGS, "standard_name")
    meaning = {name: value for name, value in (attrs or {}).items() if name in derived}
    fills = _fill_attributes(out, out.dtype, nodata)
    out.attrs = _without(out.attrs, {*_OUTDATED, *derived}) | meaning | fills
    packing = {*_OUTDATED, *_MEANING, "dtype", "rasterio_dtype"}
    out.encoding = _without(out.encoding, packing)


def _fill_attributes(like: Any, dtype: Any, nodata: Number | None) -> dict[str, Any]:
    had_nodata = bool(fill_values(like)) or "_FillValue" in like.encoding
    if nodata is None and not (had_nodata and dtype.kind in "fc"):
        return {}
    names = [name for name in FILL_ATTRIBUTES if name in like.attrs and name != "nodatavals"]
    return dict.fromkeys(names or ["_FillValue"], dtype.type(np.nan if nodata is None else nodata))


def _without(attrs: dict[str, Any], names: set[str]) -> dict[str, Any]:
    """Return the attributes but these, and but the statistics that GDAL keeps of a band."""
    return {
        name: value
        for name, value in attrs.items()
        if name not in names and not str(name).startswith("STATISTICS_")
    }
