"""Hands the constants of a primitive to its kernel."""

from typing import Any


def copy_constants(constants: object, struct: Any) -> None:
    """Set each member of a kernel's struct for which there is a number of the same name."""
    for name, _ in struct._fields_:
        if isinstance(value := getattr(constants, name, None), int | float):
            setattr(struct, name, value)
