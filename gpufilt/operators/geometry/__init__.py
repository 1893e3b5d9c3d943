"""Geometry: warps, and the fit of an affine map."""

from . import compiled, primitives, reference, warps
