"""The primitives of geometry as kernel launches."""

from . import resampling
