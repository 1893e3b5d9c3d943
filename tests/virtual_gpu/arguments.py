"""Checks a RawKernel's arguments, which neither CuPy nor the driver does.

The driver gets their addresses alone, so this is the last place that knows their sizes and kinds.
"""

import re
from functools import cache

import cupy
import numpy as np

from tests.virtual_gpu import driver, machine


class RawKernel(cupy.RawKernel):
    def __call__(self, grid, block, args, **keywords):
        if min(*grid, *block) < 1:  # CuPy would launch one in its place
            machine.current.fail(f"a grid of {grid} blocks of {block} threads is past the limits")
        values = list(map(_as_passed, args))
        sizes = [value.nbytes for value in values]
        expected = list(driver.function(self.kernel.ptr).kernel.parameter_sizes)
        if sizes != expected:
            machine.current.fail(f"arguments of {sizes} bytes for parameters of {expected}")
        for value, wants_float in zip(values, _declared_floats(self.code, self.name), strict=False):
            if wants_float not in (None, value.dtype.kind == "f"):
                machine.current.fail(
                    "a float is passed for a parameter that is none, or the reverse"
                )
        super().__call__(grid, block, args, **keywords)


def _as_passed(argument):
    """A Python number goes as 64 bits."""
    if argument is None or isinstance(argument, cupy.ndarray | cupy.cuda.MemoryPointer):
        return np.uintp(0)
    if isinstance(argument, np.ndarray) and argument.size != 1:
        machine.current.fail("a host array is not an argument for a kernel")
    return np.asarray(argument)


@cache
def _declared_floats(code, name):
    """For each parameter, whether it is a float. None stands for a type that has another name."""

    def is_float(parameter):
        if re.search(r"\*|\b(bool|char|short|int|long|unsigned|size_t)\b", parameter):
            return False
        return True if re.search(r"\b(float|double)\b", parameter) else None

    found = re.search(rf"\b{name}\s*\(([^()<>]*)\)", code)
    return list(map(is_float, found[1].split(","))) if found else []


def install():
    cupy.RawKernel = RawKernel
