"""The kernels under the sanitizers, and on another kind of processor."""

import gc
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpufilt.backends.compiled.fourier_tables import FourierTables
from gpufilt.backends.compiled.members import pointer_offsets
from gpufilt.backends.cpu import backend as cpu
from tests.backends import against_numpy, builds
from tests.backends.builds import CXX
from tests.support.cases import CASES

CROSS_COMPILER, EMULATOR = "aarch64-linux-gnu-g++", "qemu-aarch64"
ARENA, ARENA_BYTES, ARGUMENT_BYTES = 1 << 36, 1 << 28, 4096

# The same checks in less code. UBSan then stops at an illegal instruction, which ASan reports.
QUICK_TO_BUILD = (
    "-Og",
    "-fsanitize-undefined-trap-on-error",
    "--param=asan-instrumentation-with-call-threshold=0",
)

OVERRUN = """
import sys, numpy as np, pathlib
from gpufilt.backends.compiled.fourier_tables import FourierTables
from gpufilt.backends.compiled.members import pointer_offsets
from gpufilt.backends.cpu.backend import CpuBackend
from gpufilt.core.image import Source, Target
from gpufilt.operators.pointwise.primitives import copy
lying = np.lib.stride_tricks.as_strided(np.zeros((40, 40), np.float32), (41, 40))
source, target = Source(lying, lying.dtype), Target(np.empty_like(lying))
copy(CpuBackend(pathlib.Path(sys.argv[1])), source, target)
"""

pytestmark = [pytest.mark.long, pytest.mark.slow]


@pytest.mark.skipif(sys.platform != "linux", reason="it preloads GCC's library")
def test_under_address_sanitizer_and_ubsan():
    """With this processor's widest vectors."""
    library = builds.library(CXX, "-fsanitize=address,undefined", "-march=native", *QUICK_TO_BUILD)
    runtime = builds.run_compiler(CXX, "-print-file-name=libasan.so").strip()
    environment = os.environ | {
        "LD_PRELOAD": runtime,
        "ASAN_OPTIONS": "detect_leaks=0:handle_sigill=1",
    }

    def run(*program):
        command = [sys.executable, *program, library]
        root = Path(__file__).parents[2]
        return subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)

    assert "heap-buffer-overflow" in run("-c", OVERRUN).stderr
    done = run("-m", against_numpy.__name__)
    assert done.returncode == 0, done.stderr[-6000:]


class Elsewhere(cpu.CpuBackend):
    """Copies every array that a launch may know of into shared memory, and back after it."""

    def __init__(self, runner, arena):
        super().__init__(cpu._library_folder() / "baseline.so")  # it has NEON's geometry
        self._runner, self._arena, self._tables = runner, arena, {}
        self.forget()

    def forget(self):
        self._placed, self._end = {}, ARGUMENT_BYTES

    def address(self, array):
        owner = array
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if id(owner) not in self._placed:
            flat = owner.ravel("K").view(np.uint8)
            self._placed[id(owner)] = owner, flat, self._arena[self._end :][: flat.size], self._end
            self._end += -(-flat.size // 64) * 64
        return ARENA + self._placed[id(owner)][3] + array.ctypes.data - owner.ctypes.data

    def _table_at(self, address):
        """All backends share the tables of transforms, and point at them in this process."""
        if not address or ARENA <= address < ARENA + ARENA_BYTES:
            return None
        if address not in self._tables:
            found = (it for it in gc.get_objects() if type(it) is FourierTables)
            self._tables |= {table.ctypes.data: table for it in found for table in it.arrays}
        return self._tables[address]

    def workers(self, work):
        return 1

    def run(self, kernel, arguments, tiles, workers):
        packed = self._arena[: len(bytes(arguments))]
        packed[:] = np.frombuffer(arguments, np.uint8)
        for pointer in (packed[at : at + 8].view(np.uint64) for at in pointer_offsets(arguments)):
            if (table := self._table_at(int(pointer[0]))) is not None:
                pointer[0] = self.address(table)
        for _, here, there, _ in self._placed.values():
            there[:] = here
        print(kernel, file=self._runner.stdin, flush=True)
        assert self._runner.stdout.readline() == "1\n"
        for _, here, there, _ in self._placed.values():
            if here.flags.writeable:
                here[:] = there


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not all(map(shutil.which, (CROSS_COMPILER, EMULATOR))),
    reason=f"it needs {CROSS_COMPILER} and {EMULATOR}",
)
def test_on_aarch64(tmp_path):
    library = builds.library(CROSS_COMPILER, "-Wall", "-Wextra", "-Werror", "-ffp-contract=fast")
    program, file = tmp_path / "runner", tmp_path / "arena"
    source = Path(__file__).with_name("aarch64_runner.cpp")
    builds.run_compiler(CROSS_COMPILER, source, "-ldl", "-o", program)
    arena = np.memmap(file, np.uint8, "w+", shape=ARENA_BYTES)
    command = [EMULATOR, "-L", "/usr/aarch64-linux-gnu", program, library, file, ARENA, ARENA_BYTES]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(list(map(str, command)), **pipes) as runner:
        backend = Elsewhere(runner, arena)
        for case in CASES.values():
            against_numpy.check(backend, [case], before_each=backend.forget)
