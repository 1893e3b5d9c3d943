"""Compares two backends' results, for `gpufilt doctor` and the contract test."""

import math
from typing import Any

import numpy as np

from ..engine.operation import OutputSpec
from .registry import Example


def disagreement(actual: Any, expected: Any, result: OutputSpec, example: Example) -> str | None:
    """Say how two results differ by more than the example allows. Return None if they agree."""
    actual, expected = np.asarray(actual, np.float64), np.asarray(expected, np.float64)
    if actual.shape != expected.shape:
        return f"{result.name} has shape {actual.shape}, not {expected.shape}"
    error = np.abs(actual - expected)
    magnitude = np.abs(expected).max(initial=0, where=np.isfinite(expected))
    if result.kind == "angle":  # a line's direction is the same after half a turn
        error, magnitude = np.abs((error + math.pi / 2) % math.pi - math.pi / 2), math.pi
    agree = (error <= example.tolerance * magnitude) | (np.isnan(actual) & np.isnan(expected))
    wrong = agree.size - np.count_nonzero(agree)
    if wrong <= example.outliers * agree.size:
        return None
    misplaced = np.count_nonzero(np.isnan(actual) != np.isnan(expected))
    return (
        f"{result.name} differs at {wrong} of {agree.size} pixels: {misplaced} are missing in one "
        f"alone, the others differ by up to {np.nanmax(error, initial=0):.3g} in {magnitude:.3g}"
    )
