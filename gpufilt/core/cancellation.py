"""Cancels work in a thread other than the main one, which Ctrl-C does not reach."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_checks: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("gpufilt_checks", default=())


@contextmanager
def cancellation_scope(check: Callable[[], None]) -> Iterator[None]:
    """Make `raise_if_cancelled` call `check`, which must raise once the work is cancelled."""
    token = _checks.set((*_checks.get(), check))
    try:
        yield
    finally:
        _checks.reset(token)


def raise_if_cancelled() -> None:
    """Raise if an enclosing scope was cancelled. Long work calls this now and then."""
    for check in _checks.get():
        check()
