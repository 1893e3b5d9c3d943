"""Decides how many host threads a call may use, and shares work among them."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context

from ..core.cancellation import cancellation_scope, raise_if_cancelled

_thread_limit: ContextVar[int | None] = ContextVar("gpufilt_threads", default=None)


def thread_count() -> int:
    """Return how many threads a launch may use."""
    if limit := _thread_limit.get():
        return limit
    if setting := os.environ.get("GPUFILT_THREADS", "").strip():
        if not setting.isdecimal() or not 1 <= int(setting) <= 4096:
            raise ValueError(f"GPUFILT_THREADS={setting!r} is not a whole number from 1 to 4096")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Limit the threads of the calls inside, for callers that already run one on each core."""
    token = _thread_limit.set(count)
    try:
        yield
    finally:
        _thread_limit.reset(token)


def share(work: Callable[[int], None], count: int) -> None:
    """Run work(0), ..., work(count - 1) on the threads that a launch may use."""
    threads = min(count, thread_count())
    if threads <= 1:
        for index in range(count):
            work(index)
        return
    from concurrent.futures import CancelledError, ThreadPoolExecutor

    has_left = False

    def raise_if_left() -> None:
        if has_left:
            raise CancelledError

    def take_turns(first: int) -> None:
        with limit_threads(1), cancellation_scope(raise_if_left):
            for index in range(first, count, threads):
                raise_if_cancelled()
                work(index)

    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(copy_context().run, take_turns, n) for n in range(1, threads)]
        try:
            take_turns(0)
            for other in others:
                other.result()
        finally:
            has_left = True  # after Ctrl-C or an error, the others stop at their next launch
