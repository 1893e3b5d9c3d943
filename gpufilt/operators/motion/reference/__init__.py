"""The primitives of motion in NumPy."""

from . import optical_flow, sequence_flow, window_matching
