"""The primitives of diffusion in NumPy."""

from . import inpainting, paths, steps
