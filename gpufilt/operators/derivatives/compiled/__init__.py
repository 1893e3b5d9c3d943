"""The primitives of this family as kernel launches."""

from . import filter_bank, structure_tensor
