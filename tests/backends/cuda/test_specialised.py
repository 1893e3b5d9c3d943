"""Instances that are specialised for their arguments agree with the general ones, and are few.

Large images get them. These tests lower that threshold, so that the images can be small.
"""

from contextlib import contextmanager

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.backends.cuda import backend as cuda_backend
from tests.support.cases import CASES, gappy_image
from tests.virtual_gpu import virtual_gpus

cupy = pytest.importorskip("cupy")
pytestmark = pytest.mark.usefixtures("virtual_gpus")

# It has inner tiles with and without holes, and ragged ones. On a GPU its rows are aligned.
LARGE = (1, 203, 267)
MODES = ["reflect", "mirror", "nearest", "wrap", "constant"]


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@contextmanager
def specialising(architecture=80, pixels=0):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda_backend, "SPECIALISED_FROM", pixels)
        with virtual_gpus(architecture=architecture) as machine, gf.use_backend("cuda"):
            machine.launches.clear()  # of the probe
            yield machine


def instances(machine):
    return {record.launch.kernel for record in machine.launches}


@pytest.mark.parametrize(
    "example", ["gaussian-0", *slow(*(name for name in CASES if name != "gaussian-0"))]
)
def test_an_example_agrees_with_the_general_instances(example):
    case, pixels = CASES[example], gappy_image(LARGE)
    with specialising() as machine:
        results = case(pixels)
    assert [kernel.name for kernel in instances(machine) if kernel.local_bytes] == []
    with specialising(pixels=np.inf) as general:
        case.assert_agree(results, case(pixels))
    assert instances(machine) - instances(general)
