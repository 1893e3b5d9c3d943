"""Builds the few lines of C that lead CuPy's calls into Python."""

import os
import subprocess

from tests.virtual_gpu.cache import cached

CC = os.environ.get("CC", "gcc")


def build(source, *flags):
    """Return the path of a shared library with this source."""

    def compile_to(path):
        command = [CC, "-O1", "-shared", "-fPIC", *flags, "-xc", "-", "-o", path]
        done = subprocess.run(command, input=source, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    return str(cached([source, *flags], ".so", compile_to))
