"""Flags, by which a kernel tells the host that further launches are needed."""

import numpy as np

from ...core.image import Array
from . import recording
from .backend import CompiledBackend

FLAG = np.dtype(np.int32)


def new_flag(backend: CompiledBackend) -> Array:
    """Return a flag that is not raised."""
    return backend.zeros((1,), FLAG)


def may_be_raised(backend: CompiledBackend, flags: Array) -> bool:
    """Wait for the launches so far, and return whether they raised any of the flags.

    While a CUDA graph is captured the answer is always True, since the graph must serve any pixels.
    """
    if not backend.limits.is_gpu:  # a replay goes on as long as the flags stay down
        return bool(recording.read_back(backend, flags, lambda it: None if it.any() else 0).any())
    recording.forbid()  # for the same reason, these launches must not be replayed
    return not backend.may_wait or bool(backend.download(flags).any())
