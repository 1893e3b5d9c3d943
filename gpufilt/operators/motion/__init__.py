"""Motion: optical flow and tracking."""

from . import compiled, optical_flow, primitives, reference, sequence_flow, tracking
