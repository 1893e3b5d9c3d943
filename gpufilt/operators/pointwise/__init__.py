"""Pointwise operators: contrast and flat fields."""

from . import compiled, exposure, formulas, primitives, radix, reference, statistics
