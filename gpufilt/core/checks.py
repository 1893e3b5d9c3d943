"""Checks of arguments.

Each takes the value and then the argument's name, and returns the value in a standard form. Limits
are inclusive. An error names the argument, its value and what is allowed.
"""

import math
import reprlib
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .masks import Weights
from .optional import is_instance, is_masked, to_host

T = TypeVar("T")

MAX_TAPS = 2**18 + 1
"""The limit on a mask's length. It is beyond any real use, and turns a slip into an error."""


def number(
    value: Any,
    name: str,
    *,
    min: float = -math.inf,
    max: float = math.inf,
    finite: bool = True,
) -> float:
    """Return a number as a float. NaN and the infinities pass only if `finite` is False."""
    value = _unboxed(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{name}={reprlib.repr(value)} is not a number")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise ValueError(f"{name} is too large for a floating-point number")
    if finite and not math.isfinite(value):
        raise ValueError(f"{name}={value} is not a finite number")
    if value < min or value > max:
        raise ValueError(f"{name}={value} is out of range; it must be {_describe_range(min, max)}")
    return float(value)


def positive(value: Any, name: str, *, max: float = math.inf) -> float:
    """Return a finite number above 0 as a float."""
    checked = number(value, name, max=max)
    if checked <= 0:
        raise ValueError(f"{name}={value} is out of range; it must be more than 0")
    return checked


def integer(value: Any, name: str, *, min: float = -math.inf, max: float = math.inf) -> int:
    """Return a whole number as an int. A float such as 5.0 passes."""
    checked = number(value, name, min=min, max=max)
    if not checked.is_integer():
        raise ValueError(f"{name}={value} is not a whole number")
    return int(checked)


def strict_number(value: Any, name: str, *, min: float = -math.inf, max: float = math.inf) -> float:
    """Check as `number` does, but take any real scalar and refuse an array with no axes."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name}={reprlib.repr(value)} is not a number")
    return number(
        int(value) if isinstance(value, Integral) else float(value), name, min=min, max=max
    )


def strict_integer(value: Any, name: str, *, min: int, max: int) -> int:
    """Return an integer from `min` to `max`. Unlike `integer`, refuse a float such as 5.0."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if is_integer and min <= int(value) <= max:
        return int(value)
    error = ValueError if is_integer else TypeError
    raise error(f"{name}={reprlib.repr(value)} is not an integer from {min} to {max}")


def odd_integer(value: Any, name: str, *, min: int, max: int) -> int:
    """Check as `strict_integer` does, and refuse an even number too."""
    checked = strict_integer(value, name, min=min, max=max)
    if checked % 2 == 0:
        raise ValueError(f"{name}={checked} must be odd, from {min} to {max}")
    return checked


def choice(value: Any, name: str, allowed: Collection[str]) -> str:
    """Return a string that is one of `allowed`."""
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(map(repr, allowed))
        raise ValueError(f"{name}={reprlib.repr(value)} is not one of {listed}")
    return value


def flag(value: Any, name: str) -> bool:
    """Return a Python or NumPy boolean as a bool. The numbers 0 and 1 do not pass."""
    if not isinstance(_unboxed(value), bool):
        raise TypeError(f"{name}={reprlib.repr(value)} is not True or False")
    return bool(value)


def axes(value: Any) -> tuple[int, ...]:
    """Return one axis, or a sequence of at least one, as a tuple."""
    if type(value) is tuple and value == (-2, -1):
        return (-2, -1)
    checked = tuple(integer(axis, "axes") for axis in (value if is_sequence(value) else [value]))
    if not checked:
        raise ValueError("axes=() leaves nothing to filter; name at least one axis")
    return checked


def require_axes(ndim: int, name: str, *allowed: int) -> None:
    """Raise unless `ndim`, the number of filtered axes, is one that `name` allows."""
    if ndim not in allowed:
        *first, last = map(str, allowed)
        counts = " or ".join(filter(None, [", ".join(first), last]))
        raise ValueError(f"{name} works on {counts} axes, but `axes` names {ndim}")


def per_axis(
    value: Any, name: str, ndim: int, check: Callable[..., T], **limits: float
) -> tuple[T, ...]:
    """Return `ndim` values that pass `check`, given one value for all axes or one for each."""
    if not is_sequence(value):
        return (check(value, name, **limits),) * ndim
    if len(value) != ndim:
        raise ValueError(
            f"{name}={reprlib.repr(value)} has {len(value)} values, but {ndim} axes are filtered; "
            "give one value, or one for each of `axes`"
        )
    return tuple(check(item, name, **limits) for item in value)


def pair(value: Any, name: str, **limits: Any) -> tuple[float, float]:
    """Return two floats. `limits` are keywords of `number`."""
    if not is_sequence(value) or len(value) != 2:
        raise ValueError(f"{name}={reprlib.repr(value)} is not a pair of numbers")
    return number(value[0], name, **limits), number(value[1], name, **limits)


def weights(value: Any, name: str, ndim: int) -> Weights:
    """Check as `numbers` does, but leave out a masked weight, so that it counts as 0."""
    on_host = to_host(value)
    return numbers(np.ma.filled(on_host, 0) if is_masked(on_host) else on_host, name, ndim)


def unmasked(value: Any, name: str) -> NDArray[Any]:
    """Return any container's values as a NumPy array. None of them may be masked."""
    on_host = to_host(value)
    if is_masked(on_host) and np.ma.is_masked(on_host):
        raise ValueError(f"{name} has masked values; all of them must be valid")
    try:
        return np.asarray(on_host)
    except ValueError:
        raise ValueError(f"{name}={reprlib.repr(value)} has rows of unequal length") from None


def numbers(value: Any, name: str, ndim: int) -> Weights:
    """Return a float64 copy of an array of finite numbers with `ndim` axes.

    It is a copy so that a planned step does not change when the caller's array does.
    """
    array = unmasked(value, name)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name}={reprlib.repr(value)} is not an array of real numbers")
    if array.ndim != ndim or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}; it must have {ndim} axes, none of them empty"
        )
    if max(array.shape) > MAX_TAPS:
        raise ValueError(f"{name} has shape {array.shape}; the most is {MAX_TAPS} along an axis")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or an infinity; all its weights must be finite")
    return array.astype(np.float64)


def is_sequence(value: Any) -> bool:
    """Return whether a value is a sequence, an array with axes, or a Dataset. A string is not."""
    if isinstance(value, int | float | str):
        return False
    if isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0:
        return True
    return is_instance(value, "xarray", "Dataset")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a clause for an error message that suggests the closest known word, or ""."""
    from difflib import get_close_matches

    close = get_close_matches(word.lower(), list(known), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def _unboxed(value: Any) -> Any:
    """Return a NumPy scalar or a 0-D array as a Python value, and anything else unchanged."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _describe_range(min: float, max: float) -> str:
    if max == math.inf:
        return f"at least {min:g}"
    return f"at most {max:g}" if min == -math.inf else f"from {min:g} to {max:g}"
