"""The primitives of this family as kernel launches."""

from . import maps, statistics
