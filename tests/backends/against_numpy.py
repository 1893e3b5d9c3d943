"""Runs every example on one build of the kernels: python -m tests.backends.against_numpy LIBRARY"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np

from gpufilt.backends import dispatch
from gpufilt.backends.cpu import backend as cpu
from gpufilt.engine.step import class_count
from tests.support.cases import CASES, gappy_image, valid_image


def images(case):
    yield valid_image(), {}
    yield gappy_image(), {"mode": case.operation.modes[-1], "cval": np.nan}
    yield gappy_image((2, 13, 18), np.float64)[:, ::-1], {"mode": case.operation.modes[-1]}
    for dtype in (np.uint8, np.uint16, np.int32) if case.operation.keeps_type else (np.uint16,):
        yield valid_image((2, 13, 18), dtype), {"nodata": 100}


def check(backend, cases=None, before_each=lambda: None):
    with mock.patch.object(dispatch, "get_cpu_backend", lambda: backend):
        for case in cases or CASES.values():
            free = class_count((case.step,))  # the lowest value that is no class
            for image, keywords in images(case):
                before_each()
                expected = case(image, **keywords, backend="numpy")
                case.assert_agree(case(image, **keywords, backend="cpu"), expected)
                # Results in 8 bits take another way out of a tile.
                case(image, **keywords, dtype=np.uint8, out_nodata=free, backend="cpu")


if __name__ == "__main__":
    check(cpu.CpuBackend(Path(sys.argv[1])))
