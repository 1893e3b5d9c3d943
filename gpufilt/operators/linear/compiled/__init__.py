"""The primitives of the linear family as kernel launches."""

from . import correlation, fitted
