"""Compiles the interpreter for this processor, and loads it."""

import ctypes
import os
import subprocess
from ctypes import c_char, c_char_p, c_uint32, c_uint64, c_void_p
from functools import cache

from tests.virtual_gpu.cache import cached
from tests.virtual_gpu.sass.records import FOLDER

CXX = os.environ.get("CXX", "g++")
OPTIONS = (
    *("-std=c++20", "-O3", "-march=native", "-shared", "-fPIC", "-fvisibility=hidden"),
    *("-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"),
)

TakeTrace = ctypes.CFUNCTYPE(None, c_void_p, c_uint64)


def _fields(kind, names):
    return [(name, kind) for name in names.split()]


class NativeLaunch(ctypes.Structure):
    """The Launch of launch.h."""

    _fields_ = [
        *_fields(c_char_p, "code constants"),
        *_fields(c_void_p, "banks allocations blocks"),
        *_fields(c_uint64, "instruction_count constant_count allocation_count block_count"),
        *_fields(c_uint64, "rows local_bytes shared_start shared_stop backwards"),
        *_fields(c_uint32 * 3, "grid block"),
        ("module_data", c_uint64 * 2),
        *_fields(c_void_p, "touched issued"),
        ("take_trace", TakeTrace),
        ("traffic", c_uint64 * 4),
        ("costs", c_uint64 * 5),
        *_fields(c_uint64, "fault_block fault_thread fault_instruction"),
        ("fault", c_char * 160),
    ]


def compiled(source):
    """Load a C++ file as a library. It may include the headers beside it."""

    def build(path):
        subprocess.run([CXX, *OPTIONS, source, "-o", path], check=True)

    # The predefined macros name the compiler's version and all that it may use of this processor.
    target = subprocess.check_output([CXX, "-march=native", "-dM", "-E", "-xc++", os.devnull])
    texts = [file.read_bytes() for file in (source, *sorted(source.parent.glob("*.h")))]
    return ctypes.CDLL(cached([*texts, *OPTIONS, *sorted(target.splitlines())], ".so", build))


@cache
def entry_point():
    function = compiled(FOLDER / "interpreter.cpp").run
    function.argtypes, function.restype = [ctypes.POINTER(NativeLaunch)], None
    return function
