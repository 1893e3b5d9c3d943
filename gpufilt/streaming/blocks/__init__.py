"""The last computations on a result: to lay it out in blocks, and to halve it."""

from . import compiled, reference
