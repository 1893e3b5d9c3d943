"""Rules for storing masks and class numbers, none of which may be taken for nodata."""

from typing import Any

import numpy as np

from .dtypes import Types, check_nodata, resolve_types
from .image import DType, Number


def resolve_class_types(
    stored: DType, nodata: Any, dtype: Any, out_nodata: Any, classes: int
) -> Types:
    """Do as `resolve_types` does, for a result that holds the numbers from 0 to `classes` - 1.

    In integers, a missing result is by default the type's largest value. It is the input's `nodata`
    only if the type can hold that and it is none of the classes.
    """
    types = resolve_types(stored, None, dtype, out_nodata)
    if types.result.kind not in "iu":
        return resolve_types(stored, nodata, dtype, out_nodata)
    limits = np.iinfo(types.result)
    if classes > limits.max + 1:
        raise ValueError(f"dtype={types.result} cannot hold {classes} classes; use a wider type")

    def is_free(value: Number | None) -> bool:
        fits = value is not None and limits.min <= value <= limits.max and value % 1 == 0
        return fits and value not in range(classes)

    if out_nodata is None:
        out_nodata = next(filter(is_free, (check_nodata(nodata, "nodata"), limits.max)), None)
        if out_nodata is None and nodata is not None:
            raise ValueError(
                f"{classes} classes leave {types.result} no value for nodata; use a wider type"
            )
    elif not is_free(types.result_nodata):
        raise ValueError(
            f"out_nodata={out_nodata!r} is one of the result's classes, 0 to {classes - 1}; "
            "give another value, or leave it out"
        )
    return resolve_types(stored, nodata, dtype, out_nodata)


def is_boolean(dtype: Any) -> bool:
    """Return whether a `dtype` argument asks for booleans."""
    try:
        return dtype is not None and np.dtype(dtype).kind == "b"
    except TypeError:
        return False


def resolve_boolean_types(stored: DType, nodata: Any, out_nodata: Any) -> Types:
    """Return the types for a result that is True where it is not 0."""
    if out_nodata is not None:
        raise ValueError(
            f"out_nodata={out_nodata!r} cannot go with dtype=bool, whose two values are both "
            "results; use dtype=uint8, or a masked array"
        )
    return resolve_types(stored, nodata, None, None)._replace(result=np.dtype(bool))
