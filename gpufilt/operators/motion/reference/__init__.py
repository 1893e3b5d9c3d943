"""The primitives of motion in NumPy."""

from . import block_matching, optical_flow, sequence_flow, window_matching
