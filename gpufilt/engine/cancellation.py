"""Lets a batch cancel a long iteration in a worker thread, which Ctrl-C does not reach."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_check: ContextVar[Callable[[], None] | None] = ContextVar("gpufilt_check", default=None)


@contextmanager
def cancellation_scope(check: Callable[[], None]) -> Iterator[None]:
    """Make `raise_if_cancelled` call `check`, which must raise once the work is cancelled."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def raise_if_cancelled() -> None:
    """Raise if the enclosing scope was cancelled. An iteration calls this between its steps."""
    if check := _check.get():
        check()
