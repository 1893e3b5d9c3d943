"""Morphology: rank filters, opening and closing."""

from . import compiled, greyscale, primitives, rank, reference
