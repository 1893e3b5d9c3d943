"""Records the time and the devices that one scene uses, and how far it has come."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[float, int], None]
"""A callback that takes the share of a scene that is done, and that share in pixels."""
STAGES = ("read", "compute", "write")


class SceneStats:
    """The running totals of one scene, from which its report is made."""

    def __init__(self, progress: Progress) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)
        """The time spent in each of `STAGES`, summed over all threads."""
        self.backend: str | None = None
        self.devices: set[int] = set()
        self.pixels = 0
        """The number of pixels in the whole scene, over all bands."""
        self.done = 0.0
        """The share of the scene that is done, from 0 to 1."""
        self._progress = progress
        self._lock = threading.Lock()

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the time that the body takes to one of `STAGES`. Any thread may call it."""
        start = time.perf_counter()
        try:
            yield
        finally:
            with self._lock:
                self.seconds[stage] += time.perf_counter() - start

    def advance(self, share: float) -> None:
        """Count a further share of the scene as done, and tell the callback."""
        self.done += share
        self._progress(self.done, round(self.done * self.pixels))
