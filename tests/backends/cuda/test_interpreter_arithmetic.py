"""The interpreter computes what a GPU would."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_max_ulp

from tests.support.small_kernels import compiled, every_architecture, run

cupy = pytest.importorskip("cupy")

pytestmark = pytest.mark.usefixtures("virtual_gpus")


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
