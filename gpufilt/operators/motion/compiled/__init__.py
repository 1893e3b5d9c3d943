"""The primitives of motion as kernel launches."""

from . import optical_flow, sequence_flow
