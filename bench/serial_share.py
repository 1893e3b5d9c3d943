"""Measures the share of some work's CPU time that more cores cannot shorten. It needs Linux."""

import ctypes
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

_PARALLEL_THREADS = ("gpufilt-decode", "gpufilt-filter", "gpufilt-copy", "gpufilt-digest")


class Sampler:
    """Samples by CPU time, so that the shares depend neither on the cores nor on their load."""

    def __init__(self, folder):
        source, library = Path(__file__).with_name("gil_sampler.c"), folder / "gil_sampler.so"
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library], check=True)
        self._library = ctypes.CDLL(library)

    def count(self, work):
        """Count the samples under (kind of thread, whether it held the GIL) while `work` runs."""
        names = {}

        def note_name(*_):
            names[threading.get_native_id()] = threading.current_thread().name.rpartition("_")[0]
            sys.setprofile(None)

        count = ctypes.c_int.in_dll(self._library, "count")
        count.value = 0
        threading.setprofile(note_name)
        self._library.sample_every(1000)
        try:
            work()
        finally:
            self._library.sample_every(0)
            threading.setprofile(None)
        samples = (ctypes.c_int * count.value).in_dll(self._library, "samples")
        return Counter((names.get(abs(sample), "main"), sample < 0) for sample in samples)


def serial_share(counts):
    """Return the share of samples that held the GIL, or fell outside the pools of workers."""
    parallel = sum(counts[name, False] for name in _PARALLEL_THREADS)
    return 1 - parallel / counts.total()
