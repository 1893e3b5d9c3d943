"""The interpreter catches what a GPU would not forgive."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpufilt as gf
from gpufilt.backends.compiled import sources
from tests.support.small_kernels import compiled, every_architecture, run
from tests.virtual_gpu import GpuFault, virtual_gpus

cupy = pytest.importorskip("cupy")
nvrtc = pytest.importorskip("tests.virtual_gpu.nvrtc")

pytestmark = pytest.mark.usefixtures("virtual_gpus")
both_orders = pytest.mark.parametrize("backwards", [False, True], ids=["forwards", "backwards"])


def edited(text, old, new):
    assert text.count(old) == 1
    return text.replace(old, new)


# Shared memory, barriers and bounds

REVERSE = """
  extern __shared__ float held[];
  held[t] = values[t];
  __syncthreads();
  values[t] = held[count - 1 - t];
"""


def reverse(body, threads, architecture=80, **keywords):
    values = np.arange(threads, dtype=np.float32)
    kernel = compiled("float* values, int count", body, architecture)
    run(kernel, values, np.int32(threads), block=(threads,), shared_bytes=4 * threads, **keywords)
    return values.tolist()


@both_orders
@every_architecture
@pytest.mark.parametrize("threads", [8, 70])
def test_a_sound_kernel(threads, architecture, backwards):
    assert reverse(REVERSE, threads, architecture, backwards=backwards) == [*range(threads)][::-1]


@both_orders
@pytest.mark.parametrize("threads", [8, 70], ids=["one warp", "three warps"])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("__syncthreads();", "", "missing barrier|not written"),
        ("__syncthreads();", "__syncthreads(); if (t < 4) __syncthreads();", "not all threads"),
        ("__syncthreads();", "if (t == 5) return; __syncthreads();", "not all threads"),
        ("values[t] =", "held[t] =", "missing barrier"),
        ("held[t] =", "held[t / 2] =", "missing barrier"),
        ("values[t] =", "values[t + 1] =", "write outside this device's allocations"),
        ("= values[t]", "= values[t - 1]", "read outside this device's allocations"),
        ("held[t] =", "held[t + 1] =", "shared memory out of bounds"),
        ("held[t] =", "if (t) held[t] =", "not written"),
        ("= values[t]", "= *(float*)((char*)values + count % 3)", "misaligned address"),
        ("held[t] =", "*(float*)((char*)held + count % 3) =", "misaligned address"),
        ("held[t] =", "if (t == 3) __trap(); held[t] =", "trapped"),
    ],
)
def test_a_faulty_kernel(old, new, message, threads, backwards):
    with pytest.raises(GpuFault, match=message):
        reverse(edited(REVERSE, old, new), threads, backwards=backwards)


@pytest.mark.parametrize("index", ["t - 1", "t + 1"])
def test_shared_memory_has_its_bounds_beside_what_sm_90_reserves(index):
    with pytest.raises(GpuFault, match="shared memory out of bounds"):
        reverse(edited(REVERSE, "held[t] =", f"held[{index}] ="), 8, architecture=90)


def test_a_block_does_not_inherit_shared_memory():
    kernel = compiled("float* values, int count", edited(REVERSE, "held[t] =", "if (!b) held[t] ="))
    with pytest.raises(GpuFault, match=r"not written; block 1"):
        run(kernel, np.zeros(32, np.float32), np.int32(32), grid=(2,), shared_bytes=128)


def test_a_fault_says_where_it_is():
    kernel = compiled("int* values", "if (b == 2 && t == 37) values[4] = 1;")
    with pytest.raises(GpuFault, match=r"^kernel: write .*; block 2, thread 37, at 0x\w+: .*STG"):
        run(kernel, np.zeros(4, np.int32), grid=(4,), block=(64,))


@every_architecture
def test_syncwarp_orders_the_lanes_of_one_warp_alone(architecture):
    body = edited(REVERSE, "__syncthreads();", "__syncwarp();")
    assert reverse(body, 32, architecture) == [*range(32)][::-1]
    with pytest.raises(GpuFault, match=r"missing barrier|not written"):
        reverse(body, 64, architecture)
    with pytest.raises(GpuFault, match="missing barrier"):
        reverse(edited(body, "__syncwarp();", "if (t < 16) __syncwarp(0xffff);"), 32, architecture)


def test_the_real_kernels_fail_without_their_barriers(monkeypatch):
    original = sources.cuda_source

    def without_barriers(name):
        text = original(name)
        return text.replace("__syncthreads();", ";") if name.startswith("separable") else text

    monkeypatch.setattr(sources, "cuda_source", without_barriers)
    with pytest.raises(GpuFault, match=r"missing barrier|not written"), virtual_gpus():
        gf.gaussian(np.ones((40, 40), np.float32), 1, backend="cuda")


@both_orders
def test_a_warp_may_wait_for_another_but_not_for_ever(backwards):
    body = "if (t == 32) atomicExch(flag, value); if (t == 0) while (!atomicOr(flag, zero));"
    kernel, flag = compiled("int* flag, int value, int zero", body), np.zeros(1, np.int32)
    with pytest.raises(GpuFault, match="deadlock"):
        run(kernel, flag, np.int32(0), np.int32(0), block=(64,), backwards=backwards)
    run(kernel, flag, np.int32(7), np.int32(0), block=(64,), backwards=backwards)
    assert flag == 7


def test_lanes_that_wait_for_each_other_with_different_masks():
    body = "if (t == 0) __syncwarp(first); else if (t == 1) __syncwarp(second);"
    kernel = compiled("int first, int second", body)
    run(kernel, np.int32(3), np.int32(3))
    with pytest.raises(GpuFault, match="deadlock"):
        run(kernel, np.int32(3), np.int32(7))


def test_local_memory_and_parameters_have_bounds():
    kernel = compiled(
        "int* values, const __grid_constant__ Table table, int in_table, int in_local",
        """int local[16];
           for (int k = 0; k < 16; ++k) local[(k + t) % 16] = (k + t) % 16 * table.at[in_table];
           values[t] = local[in_local];""",
        preamble="struct Table { int at[2]; };",
    )
    values, table = np.zeros(32, np.int32), np.int64(5 << 32)
    run(kernel, values, table, np.int32(1), np.int32(15))
    assert (values == 75).all()
    with pytest.raises(GpuFault, match="local memory out of bounds"):
        run(kernel, values, table, np.int32(1), np.int32(16))
    with pytest.raises(GpuFault, match="outside the parameters"):
        run(kernel, values, table, np.int32(100), np.int32(15))


# Races in global memory

SOUND = {
    "bytes of one word": "((char*)a)[b * 64 + t] = t;",
    "the same value": "a[0] = 1;",
    "atomics": "atomicAdd(a, n);",
    "many readers": "a[1 + b * 64 + t] = a[0];",
    "a barrier between": "a += b * 128; a[t] = t; __syncthreads(); a[64 + t] = a[63 - t];",
    "cleared, then atomics": "if (!t) a[b] = 0; __syncthreads(); atomicAdd(a + b, t);",
}
RACY = {
    "a sum over blocks": "if (!t) *a += n;",
    "a sum over warps": "if (t % 32 == 0) a[b] += n;",
    "a sum over lanes": "if (t < 2) a[b] += n;",
    "a sum of zeros": "if (!t) *a += n - 1;",
    "two values": "if (!t) a[0] = b;",
    "two values in one warp": "if (t < 2) a[b] = 1 - t;",
    "two values that end alike": "if (!t && !b) *a = 1; __syncthreads(); if (!t) *a = 2;",
    "one byte of a word": "if (!t && b) ((char*)a)[3] = 1; if (!t && !b) a[1] = a[0];",
    "a neighbour's pixel": "a[b * 64 + t] = t; __syncthreads(); a[256 + b * 64 + t] = a[t];",
    "no barrier between": "a += b * 128; a[t] = t; a[64 + t] = a[63 - t];",
    "one of many readers": "a[1 + b * 64 + t] = *a; __syncthreads(); if (b && !t) *a = 1;",
    "cleared by one block": "if (!t && !b) *a = 0; __syncthreads(); atomicAdd(a, t);",
    "an atomic and a load": "if (!b) atomicAdd(a, n); else a[1 + t] = *a;",
}


def run_two_blocks(body, backwards):
    arguments = np.zeros(512, np.int32), np.int32(1)
    kernel = compiled("int* a, int n", body)
    return run(kernel, *arguments, grid=(2,), block=(64,), backwards=backwards)


@both_orders
@pytest.mark.parametrize("body", SOUND.values(), ids=SOUND)
def test_what_is_no_race(body, backwards):
    assert run_two_blocks(body, backwards).traffic.global_stores > 0


@both_orders
@pytest.mark.parametrize("body", RACY.values(), ids=RACY)
def test_a_race(body, backwards):
    with pytest.raises(GpuFault, match="race in global memory"):
        run_two_blocks(body, backwards)


# What a launch is given, and what it tells


def test_accesses_and_traffic():
    kernel = compiled("const int* from, int* to, int* idle", "to[t + 8] = from[t] + from[2 * t];")
    source, target, idle = np.zeros((3, 64), np.int32)
    execution = run(kernel, source, target, idle, block=(20,))
    read, written = source.ctypes.data, target.ctypes.data
    assert execution.accesses == [(read, read + 4 * 39, False), (written + 32, written + 112, True)]
    assert execution.traffic == (40, 20, 0, 0)


def test_a_few_blocks_of_a_huge_array():
    values = np.zeros(5 << 30, np.uint8)  # of which the system provides only what is touched
    kernel = compiled("char* values", "values[((long long)b << 20) + t] = 1;")
    execution = run(kernel, values, grid=(5 << 10,), blocks=[0, 5000])
    assert values[:: 1 << 20].nonzero()[0].tolist() == [0, 5000]
    assert execution.accesses[0].stop == values.ctypes.data + (5000 << 20) + 32


def test_three_dimensions():
    body = """const int block = (blockIdx.z * gridDim.y + blockIdx.y) * gridDim.x + b;
              const int thread = (threadIdx.z * blockDim.y + threadIdx.y) * blockDim.x + t;
              const int index = block * blockDim.x * blockDim.y * blockDim.z + thread;
              values[index] = index + gridDim.z;"""
    values = np.zeros(24 * 105, np.int32)
    run(compiled("int* values", body), values, grid=(2, 3, 4), block=(7, 5, 3))
    assert_array_equal(values, np.arange(values.size) + 4)


def test_launches_in_two_threads_at_once():
    kernel = compiled("int* total", "for (int k = 0; k < 500; ++k) atomicAdd(total + t, k);")
    totals = np.zeros(32, np.int32)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: run(kernel, totals, grid=(20,)), range(4)))
    assert (totals == 4 * 20 * sum(range(500))).all()


@pytest.mark.parametrize("architecture", [75, 90, 120])
def test_what_a_cubin_says_of_its_kernel(architecture):
    with virtual_gpus(architecture=architecture):
        source = """struct Wide { double at[5]; };
        extern "C" __global__ void __launch_bounds__(96) kernel(char n, Wide wide, float* to) {
          __shared__ float held[100];
          float local[50];
          for (int k = 0; k < 50; ++k) local[k * n % 50] = to[k];
          held[threadIdx.x] = local[n];
          __syncthreads();
          *to = held[n] + wide.at[4];
        }"""
        kernel, _ = nvrtc.compiled(cupy.RawKernel(source, "kernel"))
    assert (kernel.architecture, kernel.max_threads) == (architecture, 96)
    assert (kernel.static_shared_bytes, kernel.local_bytes) == (400, 200)
    assert kernel.parameter_sizes == [1, 40, 8]
    assert 8 <= kernel.registers <= 255
    with pytest.raises(KeyError):
        kernel.module.kernel("absent")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("a[t] = tex1Dfetch<int>(a[0], t);", "unknown instruction TLD"),
        ('asm("prmt.b32.rc8 %0, %0, %1, %1;" : "+r"(a[t]) : "r"(t));', r"modifier \.RC8 in `PRMT"),
        ("a[t] = clock();", "unknown operand SR_CLOCKLO"),
        ('asm volatile("bar.sync 1;");', "unknown barrier 0x1"),
        ('printf("%d", t);', "printf"),
    ],
)
def test_what_is_not_known_is_a_fault(body, message):
    with pytest.raises(GpuFault, match=message):
        run(compiled("int* a", body), np.zeros(32, np.int32))
