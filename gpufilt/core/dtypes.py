"""Rules for the types that a call computes and writes in, and for its nodata values."""

import math
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .image import DType, Number

Floats: TypeAlias = NDArray[np.float64]
Values: TypeAlias = NDArray[Any]
"""An array on the host that may be real or complex."""

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)

# Files round the extreme float32 to any number of digits, so all values beyond this one match it.
_EXTREME_FLOAT32 = float(np.float32(3.4e38))


class Types(NamedTuple):
    """The types and nodata values with which one call reads, computes and writes."""

    work_dtype: DType
    missing: tuple[Number, Number] | None
    """The closed range of input values that stand for nodata."""
    result: DType
    result_nodata: Number | None
    """The value of a missing pixel in the result. None means NaN, which integers lack."""


def resolve_types(stored: DType, nodata: Any, dtype: Any, out_nodata: Any) -> Types:
    """Validate a call's `nodata`, `dtype` and `out_nodata` for an image of type `stored`."""
    result = _natural_result(stored) if dtype is None else _result_type(dtype, stored)
    return _resolve_cached(
        stored, check_nodata(nodata, "nodata"), result, check_nodata(out_nodata, "out_nodata")
    )


@lru_cache(maxsize=64)
def _resolve_cached(
    stored: DType, nodata: Number | None, result: DType, out_nodata: Number | None
) -> Types:
    is_wide = _natural_result(stored).char in "dD" or _natural_result(result).char in "dD"
    return Types(
        work_dtype=FLOAT64 if is_wide else FLOAT32,
        missing=None if nodata is None else missing_range(nodata, stored),
        result=result,
        result_nodata=_result_nodata(result, nodata, out_nodata),
    )


def component_type(dtype: DType) -> DType:
    """Return the type of a complex type's parts, or any other type unchanged."""
    return np.dtype(dtype.char.lower()) if dtype.kind == "c" else dtype


def can_hold(stored: DType, nodata: Number) -> bool:
    """Return whether `nodata` is a finite value that a pixel of type `stored` can have."""
    return missing_range(nodata, stored) is not None


def _natural_result(stored: DType) -> DType:
    """Return the default type of a result, which is a real or complex floating-point type."""
    if stored.char in "FD":
        return np.dtype(stored.char)
    if stored.char in "efd":
        return FLOAT64 if stored.char == "d" else FLOAT32
    if stored.kind in "biu":
        return FLOAT64 if stored.itemsize >= 4 else FLOAT32
    raise TypeError(
        f"image has dtype {stored}; allowed are booleans, integers, "
        "and real or complex floats of up to 64 bits a part"
    )


def _result_type(dtype: Any, stored: DType) -> DType:
    try:
        result: DType = np.dtype(dtype).newbyteorder("=")
    except TypeError:
        raise TypeError(f"dtype={dtype!r} is not a NumPy type, such as 'uint16'") from None
    if stored.kind == "c":
        if result.char not in "FD":
            raise TypeError(f"dtype={result} cannot hold a complex result; use complex64 or 128")
    elif result.kind not in "iu" and result.char not in "fd":
        raise TypeError(f"dtype={result} is not allowed; use an integer type, float32 or float64")
    return result


def check_nodata(value: Any, name: str) -> Number | None:
    """Return a nodata argument as a Python number, or None."""
    if value is None:
        return None
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, complex) and value.imag == 0:
        value = value.real
    if not isinstance(value, Real):
        raise TypeError(f"{name}={value!r} is not a real number or None")
    return int(value) if isinstance(value, Integral) else float(value)


def missing_range(nodata: Number, stored: DType) -> tuple[Number, Number] | None:
    """Return the closed range of stored values that `nodata` stands for.

    Return None if no pixel can have that value, or if it is not finite and so is missing anyway.
    """
    if not math.isfinite(nodata):
        return None
    stored = component_type(stored)
    if stored.char == "f" and abs(nodata) >= _EXTREME_FLOAT32:
        return (_EXTREME_FLOAT32, math.inf) if nodata > 0 else (-math.inf, -_EXTREME_FLOAT32)
    value = _as_stored(nodata, stored)
    return None if value is None else (value, value)


def _result_nodata(result: DType, nodata: Number | None, wanted: Number | None) -> Number | None:
    """Return the value of a missing pixel in the result, or None for NaN or for no such value."""
    if wanted is not None:
        if result.kind in "fc" and math.isnan(wanted):
            return None
        value = _as_stored(wanted, component_type(result))
        if value is None:
            raise ValueError(f"out_nodata={wanted!r} does not fit {_describe(result)}")
        return value
    if result.kind in "fc" or nodata is None:
        return None
    value = _as_stored(nodata, result)
    if value is None:
        raise ValueError(
            f"nodata={nodata!r} does not fit {_describe(result)}; "
            "give out_nodata, the value that missing pixels should have in the result"
        )
    return value


def _as_stored(value: Number, dtype: DType) -> Number | None:
    """Return the value as `dtype` stores it, or None if it does not fit."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            rounded = float(dtype.type(value))
        return rounded if math.isfinite(rounded) == math.isfinite(value) else None
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return int(value) if low <= value <= high and value == int(value) else None


def _describe(result: DType) -> str:
    if result.kind in "fc":
        return f"a result of type {result}"
    return (
        f"a result of type {result}, which holds {np.iinfo(result).min} to {np.iinfo(result).max}"
    )


def unstorable_missing(result: DType) -> ValueError:
    """Return the error for an integer result that has missing pixels but no nodata value."""
    if result.kind == "b":
        return ValueError(
            "the result has missing pixels, which bool cannot mark; "
            "use dtype=uint8, or give the image as a masked array"
        )
    return ValueError(
        f"the result has missing pixels, and {result} has no NaN; "
        "give out_nodata, the value that they should have"
    )
