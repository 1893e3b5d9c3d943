"""Checks of arguments, where operators and designs differ or share a message."""

import numpy as np
import pytest

from gpufilt.core import checks


@pytest.mark.parametrize(
    ("allowed", "counts"), [((2,), "2"), ((2, 3), "2 or 3"), ((1, 2, 3), "1, 2 or 3")]
)
def test_require_axes_lists_what_is_allowed(allowed, counts):
    for ndim in allowed:
        checks.require_axes(ndim, "warp", *allowed)
    with pytest.raises(ValueError, match=f"^warp works on {counts} axes, but `axes` names 4$"):
        checks.require_axes(4, "warp", *allowed)


@pytest.mark.parametrize("five", [5.0, np.array(5)])
def test_only_the_strict_check_wants_the_type_of_an_integer(five):
    assert checks.integer(five, "size") == 5
    assert checks.strict_integer(np.uint8(5), "size", min=1, max=9) == 5
    with pytest.raises(TypeError, match=r"size=.* is not an integer from 1 to 9"):
        checks.strict_integer(five, "size", min=1, max=9)


@pytest.mark.parametrize(
    "check", [checks.number, checks.integer, checks.strict_number, checks.strict_integer]
)
@pytest.mark.parametrize(
    ("value", "error"), [(True, TypeError), ("5", TypeError), (0, ValueError), (10, ValueError)]
)
def test_limits_are_inclusive_and_errors_name_the_argument(check, value, error):
    assert [check(limit, "size", min=1, max=9) for limit in (1, 9)] == [1, 9]
    with pytest.raises(error, match=f"size={value!r}"):
        check(value, "size", min=1, max=9)


def test_an_integer_beyond_the_floats_is_named():
    with pytest.raises(ValueError, match="sigma is too large"):
        checks.number(10**400, "sigma")
