"""The primitives of motion as kernel launches."""

from . import block_matching, optical_flow, sequence_flow, window_matching
