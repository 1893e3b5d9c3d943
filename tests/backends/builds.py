"""Other builds of the cpu backend's kernels than the installed ones."""

import os
import subprocess

from gpufilt.backends.compiled import sources
from tests.virtual_gpu.cache import cached

CXX = os.environ.get("CXX", "g++")
# Little optimisation, since these builds run once.
FLAGS = ("-std=c++17", "-O1", "-fPIC", "-fvisibility=hidden", "-fno-math-errno", "-pthread")


def run_compiler(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def library(compiler, *flags):
    command = [compiler, *FLAGS, *flags]

    def object_of(file):
        text = run_compiler(*command, "-E", "-P", "-xc++", file)
        return cached(
            [text, *command],
            ".o",
            lambda path: run_compiler(*command, "-c", "-xc++", file, "-o", path),
        )

    folder = sources.folder()
    objects = [
        object_of(file) for file in (*sorted(folder.rglob("*.cu")), *sorted(folder.rglob("*.cpp")))
    ]
    link = [*command, "-shared", *objects]
    return cached(list(map(str, link)), ".so", lambda path: run_compiler(*link, "-o", path))
