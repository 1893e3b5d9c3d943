"""What one scene has used, and how far it has come."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[float, int], None]
"""Is told the share of a scene that is done, and how many of its pixels that makes."""
STAGES = ("read", "compute", "write")


class SceneStats:
    def __init__(self, progress: Progress) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)
        """Over all threads."""
        self.backend: str | None = None
        self.devices: set[int] = set()
        self.pixels = 0
        """Of the whole scene."""
        self.done = 0.0
        self._progress = progress
        self._lock = threading.Lock()

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            with self._lock:
                self.seconds[stage] += time.perf_counter() - start

    def advance(self, share: float) -> None:
        self.done += share
        self._progress(self.done, round(self.done * self.pixels))
