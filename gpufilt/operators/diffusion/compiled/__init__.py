"""The primitives of diffusion as kernel launches."""

from . import inpainting, steps, structure
