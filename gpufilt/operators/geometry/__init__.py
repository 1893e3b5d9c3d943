"""Geometry: warps, and the fits of their maps."""

from . import compiled, primitives, reference, warps
