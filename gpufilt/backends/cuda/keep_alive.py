"""Keeps objects alive while a GPU still works on their memory."""

import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

_POLL_SECONDS = 0.02


class KeepAlive:
    """Holds each object until its event is done.

    A thread polls while any is held, so that the memory comes free without a further call.
    """

    def __init__(self, on_device: Callable[[], AbstractContextManager[None]]) -> None:
        self._on_device = on_device
        self._held: list[tuple[Any, object]] = []
        self._is_polling = False
        self._lock = threading.Lock()

    def add(self, event: Any, objects: object) -> None:
        with self._lock:
            self._release_finished()
            self._held.append((event, objects))
            if not self._is_polling:
                self._is_polling = True
                threading.Thread(target=self._poll, name="gpufilt-release", daemon=True).start()

    def _poll(self) -> None:
        with self._on_device():
            while True:
                time.sleep(_POLL_SECONDS)
                with self._lock:
                    self._release_finished()
                    if not self._held:
                        self._is_polling = False
                        return

    def _release_finished(self) -> None:
        """Release the oldest first, so that a long queue of work costs one query in all."""
        while self._held and self._held[0][0].done:
            del self._held[0]
