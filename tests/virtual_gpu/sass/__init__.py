"""Runs the machine code (SASS) of CUDA kernels on the host, in warps of 32, and checks it.

`cubin` reads a module, `listing` has nvdisasm print its instructions, and `decoder` turns them into
records by the table in `instruction_set`. `interpreter` hands those to the C++ beside it.
"""

from tests.virtual_gpu.sass.cubin import Kernel, Module
from tests.virtual_gpu.sass.interpreter import (
    Access,
    Counts,
    Execution,
    Launch,
    Traffic,
    by_opcode,
    run,
)

__all__ = [
    "Access",
    "Counts",
    "Execution",
    "Kernel",
    "Launch",
    "Module",
    "Traffic",
    "by_opcode",
    "run",
]
