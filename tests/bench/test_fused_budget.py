"""A fused pipeline keeps to its counted budget."""

import pytest

from bench import kernel_cases, kernel_counts
from bench.gpu_model import GPUS


@pytest.mark.usefixtures("virtual_gpus")
def test_edges_is_one_launch_within_170_microseconds_on_an_a100():
    gpu = GPUS["A100"]
    (chain,) = kernel_counts.count(kernel_cases.CASES["edges"].run, gpu.architecture).launches
    assert max(gpu.seconds(chain.work).values()) <= 170e-6
    assert chain.launch.kernel.local_bytes == 0
