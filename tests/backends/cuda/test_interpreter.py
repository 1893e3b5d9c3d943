"""The interpreter computes what a GPU would, and catches what a GPU would not forgive."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_max_ulp

import gpufilt as gf
from gpufilt.backends.compiled import sources
from tests.virtual_gpu import GpuFault, sass, virtual_gpus

cupy = pytest.importorskip("cupy")
nvrtc = pytest.importorskip("tests.virtual_gpu.nvrtc")

pytestmark = pytest.mark.usefixtures("virtual_gpus")
every_architecture = pytest.mark.parametrize("architecture", [75, 80, 89, 90])
both_orders = pytest.mark.parametrize("backwards", [False, True], ids=["forwards", "backwards"])


def compiled(parameters, body, architecture=80, preamble=""):
    source = f"""{preamble}
    extern "C" __global__ void kernel({parameters}) {{
      const int t = threadIdx.x, b = blockIdx.x;
      {body}
    }}"""
    with virtual_gpus(architecture=architecture):
        return nvrtc.compiled(cupy.RawKernel(source, "kernel"))[0]


def run(kernel, *arguments, grid=(1,), block=(32,), shared_bytes=0, **keywords):
    """Run a kernel on host arrays, with no driver in between."""
    arrays = [argument for argument in arguments if isinstance(argument, np.ndarray)]
    parameters = [
        (np.uintp(argument.ctypes.data) if argument.ndim else argument).tobytes()
        for argument in arguments
    ]
    launch = sass.Launch(kernel, (*grid, 1, 1)[:3], (*block, 1, 1)[:3], parameters, shared_bytes)
    return sass.run(launch, sorted((a.ctypes.data, a.nbytes) for a in arrays), **keywords)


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


# Arithmetic


def evaluate(expressions, architecture, *operands):
    """The value of each C++ expression in x, y and z, for each element of the operands."""
    kind = {"f": "float", "d": "double", "i": "int", "l": "long long"}[operands[0].dtype.char]
    body = "const int i = b * 32 + t, n = gridDim.x * 32; const T x = xs[i], y = ys[i], z = zs[i];"
    body += "".join(f"to[{k} * n + i] = {text};" for k, text in enumerate(expressions))
    parameters = "T* to, const T* xs, const T* ys, const T* zs"
    kernel = compiled(parameters, body, architecture, f"using T = {kind};")
    results = np.zeros((len(expressions), operands[0].size), operands[0].dtype)
    run(kernel, results, *operands, grid=(operands[0].size // 32,))
    return dict(zip(expressions, results, strict=True))


@every_architecture
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_integers(dtype, architecture):
    rng, limits = np.random.default_rng(0), np.iinfo(dtype)
    x, y, z = rng.integers(limits.min, limits.max, (3, 1024), dtype) >> rng.integers(
        0, limits.bits, (3, 1024), dtype
    )
    y[y == 0] = 1
    unsigned, suffix = f"u{x.itemsize}", "ll" * (dtype == np.int64)
    cast, shift = f"(unsigned {'long long' if suffix else 'int'})", z & (limits.bits - 1)
    binary = [np.binary_repr(value, limits.bits) for value in x]
    expected = {
        "x + y - z": x + y - z,
        "x * y + z": x * y + z,
        "x / y": (x - np.fmod(x, y)) // y,
        f"{cast}x % {cast}y": x.view(unsigned) % y.view(unsigned),
        "x % 7": np.fmod(x, 7),
        "__mul64hi(x, y)" if suffix else "__mulhi(x, y)": x.astype(object) * y >> limits.bits,
        f"x << (z & {limits.bits - 1})": x << shift,
        f"x >> (z & {limits.bits - 1})": x >> shift,
        f"{cast}x >> (z & {limits.bits - 1})": x.view(unsigned) >> shift.view(unsigned),
        "(x & y) ^ ~z": (x & y) ^ ~z,
        "max(min(x, y), abs(z))": np.maximum(np.minimum(x, y), abs(z)),
        f"x < y || {cast}y >= {cast}z": (x < y) | (y.view(unsigned) >= z.view(unsigned)),
        "(signed char)x + (unsigned short)y": x.astype(np.int8).astype(int) + y.astype(np.uint16),
        f"__popc{suffix}(x)": [bits.count("1") for bits in binary],
        f"__clz{suffix}(x)": [len(bits) - len(bits.lstrip("0")) for bits in binary],
        f"__brev{suffix}(x)": np.array([int(bits[::-1], 2) for bits in binary], unsigned),
    }
    if dtype == np.int32:
        expected["__vmaxs2(x, y)"] = np.maximum(x.view("i2"), y.view("i2")).view(dtype)
        expected["__dp4a(x, y, z)"] = (x.view("i1") * y.view("i1").astype(int)).reshape(-1, 4).sum(
            1
        ) + z
    for text, found in evaluate(expected, architecture, x, y, z).items():
        assert_array_equal(found, np.asarray(expected[text]).astype(dtype), text)


def reals(dtype):
    """Three operands: special values in all pairs, and then numbers of many sizes."""
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    x, y, z = (rng.normal(size=(3, 1024)) * 10 ** rng.uniform(-8, 8, (3, 1024))).astype(dtype)
    special = [0, 1, -2.5, np.inf, -np.inf, np.nan, limits.max, limits.tiny]
    x[:64], y[:64] = np.repeat(special, 8), np.tile(special, 8)
    return x, y, z


def flushed(values):
    """CuPy compiles with -ftz=true, which concerns float32 alone."""
    is_denormal = (values.dtype == np.float32) & (abs(values) < np.finfo(np.float32).tiny)
    return np.where(is_denormal, 0, values)


@every_architecture
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@np.errstate(all="ignore")
def test_floating_point(dtype, architecture):
    x, y, z = reals(dtype)
    exact = {
        "x - y": x - y,
        "x * y": x * y,
        "x / y": x / y,
        "sqrt(x)": np.sqrt(x),
        "fmin(x, y)": np.fmin(x, y),
        "fmax(-x, fabs(y))": np.fmax(-x, abs(y)),
        "rint(x)": np.rint(x),
        "floor(x)": np.floor(x),
        "fmod(x, y)": np.fmod(x, y),
        "(x < y) + 2 * !(x >= z)": (x < y) + 2 * ~(x >= z),
        "x == x ? (T)(int)x : 0": np.trunc(
            np.nan_to_num(x.astype(float)).clip(-(2**31), 2**31 - 1)
        ),
    }
    wide_x, wide_y = x.astype(np.longdouble), y.astype(np.longdouble)
    close = {  # within the errors that CUDA's guide states
        "exp(x)": np.exp(wide_x),
        "log(x)": np.log(wide_x),
        "sin(x)": np.sin(wide_x),
        "atan2(x, y)": np.arctan2(wide_x, wide_y),
        "pow(x, y)": wide_x**wide_y,
    }
    for text, found in evaluate(exact | close, architecture, x, y, z).items():
        expected = flushed((exact | close)[text].astype(dtype))
        is_number = ~np.isnan(expected)
        assert_array_equal(np.isnan(found), ~is_number, text)
        assert_array_max_ulp(found[is_number], expected[is_number], 0 if text in exact else 4)


def test_rounding_modes_and_denormals():
    x, y, z = np.random.default_rng(0).uniform(-2, 2, (3, 64)).astype(np.float32)
    x[0], y[0] = 1e-20, 1e-20  # a denormal result
    x[1], y[1] = 1e-40, 1e30  # a denormal operand
    exact = np.concatenate([[0, 0], x[2:].astype(float) * y[2:]])
    nearest = exact.astype(np.float32)
    down = np.where(nearest > exact, np.nextafter(nearest, -np.inf), nearest)
    up = np.where(nearest < exact, np.nextafter(nearest, np.inf), nearest)
    expected = {
        "__fmul_rn(x, y)": nearest,
        "__fmul_rd(x, y)": down,
        "__fmul_ru(x, y)": up,
        "__fmul_rz(x, y)": np.where(exact > 0, down, up),
        "fmaf(x, y, -__fmul_rn(x, y))": exact - nearest,
    }
    for text, found in evaluate(expected, 80, x, y, z).items():
        assert_array_equal(found, expected[text], text)


@every_architecture
def test_lanes_that_work_together(architecture):
    x, y, z = np.random.default_rng(0).integers(0, 6, (3, 32), np.int32)
    lane = np.arange(32)
    bits = 1 << lane
    expected = {
        "__shfl_sync(~0u, x, y, 8)": x[lane // 8 * 8 + y],
        "__shfl_up_sync(~0u, x, 3, 16)": x[np.where(lane % 16 < 3, lane, lane - 3)],
        "__shfl_down_sync(~0u, x, 5)": x[np.where(lane < 27, lane + 5, lane)],
        "__shfl_xor_sync(~0u, x, 9)": x[lane ^ 9],
        "__ballot_sync(~0u, x > y)": (x > y) @ bits,
        "__all_sync(~0u, x < 6) + 2 * __all_sync(~0u, x) + 4 * __any_sync(~0u, x)": 5,
        "__match_any_sync(~0u, x)": (x[:, None] == x) @ bits,
        "z & 1 ? __match_any_sync(__activemask(), x) : 0": ((x[:, None] == x) & z & 1)
        @ bits
        * (z & 1),
        "__syncthreads_count(x) + 64 * __syncthreads_and(x)": np.count_nonzero(x),
    }
    if architecture >= 80:
        expected["__reduce_add_sync(~0u, x) + __reduce_min_sync(~0u, -y)"] = x.sum() - y.max()
    for text, found in evaluate(expected, architecture, x, y, z).items():
        assert_array_equal(found, np.asarray(expected[text]).astype(np.int32), text)


@every_architecture
def test_atomics_vectors_and_generic_addresses(architecture):
    body = """
      __shared__ float sums[4];
      __shared__ int4 quads[64];
      if (t < 4) sums[t] = 0;
      quads[t] = from[t];
      __syncthreads();
      atomicAdd(sums + t % 4, t);
      int4 own[2] = {from[t], from[63 - t]};
      const int4* anywhere = t % 3 == 0 ? own + t % 2 : t % 3 == 1 ? quads + 63 - t : from + 1;
      to[t] = *anywhere;
      __syncthreads();
      if (t < 4) atomicAdd(totals, sums[t] * weights[t]);
      atomicMin(least, from[t].y);"""
    parameters = "const int4* from, int4* to, double* totals, int* least"
    kernel = compiled(parameters, body, architecture, "__device__ double weights[] = {1, 2, 3, 4};")
    quads = np.random.default_rng(0).integers(-99, 99, (64, 4), np.int32)
    copies, total, least, t = (
        np.zeros_like(quads),
        np.zeros(1),
        np.zeros(1, np.int32),
        np.arange(64),
    )
    run(kernel, quads, copies, total, least, block=(64,))
    assert_array_equal(copies, quads[np.choose(t % 3, [np.where(t % 2, 63 - t, t), 63 - t, 1])])
    assert (total, least) == (t @ (t % 4 + 1), quads[:, 1].min())


# CuPy's own kernels

OPERATIONS = {
    "to float16 and back": lambda xp, a: a.astype(np.float16).astype(np.float64),
    "to bytes": lambda xp, a: a.astype(np.uint8),
    "complex": lambda xp, a: xp.exp(a.astype(np.complex64) * 0.1j),
    "where": lambda xp, a: xp.where(a > 50, xp.sqrt(a), a.T[::-1].T),
    "fancy indexing": lambda xp, a: a[xp.arange(10)[::-3]],
    "boolean indexing": lambda xp, a: a[a > 50],
    "sum": lambda xp, a: a.sum(axis=0),
    "argmax": lambda xp, a: a.argmax(),
    "pad": lambda xp, a: xp.pad(a, 2, "reflect"),
}


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_cupy_agrees_with_numpy(machine, operation):
    values = np.random.default_rng(0).uniform(0, 100, (37, 53)).astype(np.float32)
    assert_allclose(operation(cupy, cupy.asarray(values)).get(), operation(np, values), rtol=1e-6)
