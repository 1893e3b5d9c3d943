"""The estimate sees what a bound cannot: too few loads in flight."""

import numpy as np
import pytest

from bench import kernel_counts, kernel_estimate
from bench.gpu_model import GPUS

pytestmark = pytest.mark.usefixtures("machine")

# One multiprocessor of an A100 with its share of DRAM, which a few blocks keep busy.
GPU = GPUS["A100"]._replace(multiprocessors=1, bytes_per_second=1555e9 / 108)
BLOCKS, LOADS = 32, 64
LATENCY = 500 / GPU.boost_hertz

SUMS = """
template <int BATCH>
__device__ float sum(const float* from) {
  from += blockIdx.x * 64 * blockDim.x + threadIdx.x;
  float total = 0;
#pragma unroll 1
  for (int k = 0; k < 64; k += BATCH) {
#pragma unroll
    for (int i = k; i < k + BATCH; ++i) total += from[i * blockDim.x];
  }
  return total;
}

#define KERNEL(name, body)                                        \\
  extern "C" __global__ void name(const float* from, float* to) { \\
    float total = 0;                                              \\
    body;                                                         \\
    to[blockIdx.x * blockDim.x + threadIdx.x] = total;            \\
  }

KERNEL(one_by_one, total = sum<1>(from))
KERNEL(four_at_once, total = sum<4>(from))
KERNEL(by_turns, for (int turn = 0; turn < 2; ++turn) {
  if (threadIdx.x / 32 == turn) total = sum<1>(from);
  __syncthreads();
})
"""


def times(name, resident):
    """The bound and the estimate for blocks of two warps, of which shared memory holds so many."""
    import cupy

    def call():
        kernel, shared_bytes = cupy.RawKernel(SUMS, name), GPU.shared_bytes // resident - 1024
        arrays = cupy.zeros(BLOCKS * LOADS * 64, np.float32), cupy.empty(BLOCKS * 64, np.float32)
        kernel((BLOCKS,), (64,), arrays, shared_mem=shared_bytes)

    (launched,) = kernel_counts.count(call, GPU.architecture).launches
    assert GPU.resident_blocks(*launched.resources) == resident
    return max(GPU.seconds(launched.work).values()), kernel_estimate.seconds(launched, GPU)


@pytest.mark.parametrize("resident", [4, 8])
def test_a_warp_with_one_load_in_flight_waits_for_each(resident):
    bound, estimate = times("one_by_one", resident)
    assert 1 < estimate / (BLOCKS / resident * LOADS * LATENCY) < 1.2
    assert estimate > 2 * bound


def test_loads_in_flight_shorten_the_estimate_but_not_the_bound():
    single, batched = times("one_by_one", 4), times("four_at_once", 4)
    assert batched[0] == single[0]
    assert 3 < single[1] / batched[1] < 4


def test_enough_warps_reach_the_bound():
    bound, estimate = times("one_by_one", 32)
    assert estimate == pytest.approx(bound, rel=0.05)


def test_warps_that_wait_at_a_barrier_hide_nothing():
    assert times("by_turns", 4)[1] == pytest.approx(2 * times("one_by_one", 4)[1], rel=0.05)
