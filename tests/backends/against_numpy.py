"""Runs every example on one build of the kernels: python -m tests.backends.against_numpy LIBRARY"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np

from gpufilt.backends import dispatch
from gpufilt.backends.cpu import backend as cpu
from gpufilt.core.image import Border, Source, Target
from gpufilt.engine.step import class_count
from gpufilt.streaming.blocks.primitives import halve, lay_out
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


def check_blocks(backend):
    """The kernels that prepare a result for its file, which no operator reaches."""
    for dtype, predictor in (np.uint8, 2), (np.int16, 1), (np.float32, 3), (np.float64, 3):
        image = valid_image((2, 37, 301), dtype)
        source = Source(image, np.result_type(dtype, np.float32), Border("constant", np.nan))
        results = []
        for each in backend, dispatch.get_backend("numpy"):
            shapes = (2, 3, 2, 16, 272, 1), (1, 3, 2, 16, 272, 2), (2, 18, 150)
            *layouts, half = arrays = [np.empty(shape, dtype) for shape in shapes]
            for blocks in layouts:
                lay_out(each, image, blocks, 1, predictor)
            halve(each, source, Target(half), (0, 0), image.shape[1:])
            results.append(arrays)
        (*layouts, half), (*expected, means) = results
        assert [it.tobytes() for it in layouts] == [it.tobytes() for it in expected]
        np.testing.assert_allclose(half, means, rtol=1e-6, atol=image.dtype.kind != "f")


if __name__ == "__main__":
    check(backend := cpu.CpuBackend(Path(sys.argv[1])))
    check_blocks(backend)
