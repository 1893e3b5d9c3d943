"""Denoising: filters that smooth and keep edges."""

from . import compiled, edge_preserving, primitives, reference, speckle
