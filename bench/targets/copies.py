"""Times calls beside a copy, which is the least that a filter must do."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpufilt.backends.threads import thread_count


def in_copies(image, calls, rounds=9):
    """Each call's time over that of a copy of the image on the same threads, taken in turns."""
    threads, copied = thread_count(), np.zeros_like(image)
    parts = np.array_split(copied, threads), np.array_split(image, threads)
    with ThreadPoolExecutor(threads) as pool:
        calls = [lambda: list(pool.map(np.copyto, *parts)), *calls]
        times = [[] for _ in calls]
        for _ in range(rounds):
            for call, taken in zip(calls, times, strict=True):
                start = time.perf_counter()
                call()
                taken.append(time.perf_counter() - start)
    copy, *others = map(statistics.median, times)
    return [seconds / copy for seconds in others]
