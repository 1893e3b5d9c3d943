"""Diffusion: smoothing along structure, and filling gaps."""

from . import anisotropic, compiled, inpainting, primitives, reference, schemes, time_stepping
