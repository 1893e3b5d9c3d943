"""Instances that are specialised for their arguments agree with the general ones, and are few.

Large images get them. These tests lower that threshold, so that the images can be small.
"""

from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.backends.compiled import sources
from gpufilt.backends.cuda import backend as cuda_backend
from gpufilt.core.image import Source, Target
from gpufilt.core.synthetic import synthetic_gaps
from gpufilt.engine.execution import execute
from gpufilt.operators.registry import OPERATORS
from tests.support.cases import CASES, gappy_image, valid_image
from tests.virtual_gpu import virtual_gpus

cupy = pytest.importorskip("cupy")
nvrtc = pytest.importorskip("tests.virtual_gpu.nvrtc")
pytestmark = pytest.mark.usefixtures("virtual_gpus")

# It has inner tiles with and without holes, and ragged ones. On a GPU its rows are aligned.
LARGE = (1, 203, 267)
MODES = ["reflect", "mirror", "nearest", "wrap", "constant"]


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@contextmanager
def specialising(architecture=80, pixels=0, **machine_has):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda_backend, "SPECIALISED_FROM", pixels)
        with (
            virtual_gpus(architecture=architecture, **machine_has) as machine,
            gf.use_backend("cuda"),
        ):
            machine.launches.clear()  # of the probe
            yield machine


def instances(machine):
    return {record.launch.kernel for record in machine.launches if is_ours(record)}


def is_ours(record):
    return record.kernel in sources.kernels()


@pytest.mark.parametrize(
    "example", ["gaussian-0", *slow(*(name for name in CASES if name != "gaussian-0"))]
)
def test_an_example_agrees_with_the_general_instances(example):
    case = CASES[example]
    pixels = gappy_image(case.usable(LARGE))
    with specialising() as machine:
        results = case(pixels)
    assert [kernel.name for kernel in instances(machine) if kernel.local_bytes] == []
    with specialising(pixels=np.inf) as general:
        case.assert_agree(results, case(pixels))
    assert instances(machine) - instances(general)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATORS)
def test_another_image_compiles_nothing(name):
    """A batch's scenes and windows differ in their size and in their values."""
    case = CASES[f"{name}-0"]
    with specialising() as machine:
        case(gappy_image(case.usable(LARGE)))
        first = instances(machine)
        machine.launches.clear()
        case(gappy_image(case.usable((1, 210, 275))) * 1.5)
    assert {it.name for it in instances(machine) - first}.isdisjoint(it.name for it in first)


@pytest.mark.slow
def test_a_padded_copy_of_another_size_compiles_nothing():
    """The window is too large for shared memory."""
    footprint = np.zeros((131, 131), bool)
    footprint[::65, ::65] = True
    with specialising() as machine:
        for height in (20, 27):
            image = valid_image((1, height, 40))[0]
            padded = np.pad(image, 65, "symmetric")
            cells = [padded[y : y + height, x : x + 40] for y, x in np.argwhere(footprint)]
            assert_array_equal(gf.median(image, footprint=footprint), np.median(cells, axis=0))
    assert sorted(it.name for it in instances(machine)) == ["pad_float", "rank_by_counting_float"]


def test_a_sigma_nearby_compiles_nothing():
    image = valid_image(LARGE)[0]
    with specialising() as machine:
        for sigma in (1.3, 1.5, 1.8, 2.0):
            expected = ndimage.gaussian_filter(image, sigma)
            assert_allclose(gf.gaussian(image, sigma), expected, rtol=1e-6)
    assert len(instances(machine)) == 1


def assert_like_numpy(operator, image, **keywords):
    """For an operator of several results."""
    expected = np.array(operator(image, **keywords, backend="numpy"))
    tolerance = 1000 * np.finfo(expected.dtype).eps * np.nanmax(np.abs(expected))
    assert_allclose(operator(image, **keywords), expected, rtol=0, atol=tolerance)


# A parameter, values whose radii round alike, and the halo at the first of them.
BANKS = {
    "gabor": (partial(gf.gabor, frequency=0.2, angle=0.5), "sigma", (1.1, 1.6, 2), 5),
    "window": (partial(gf.structure_tensor, sigma=0.3), "rho", (1.4, 2, 2.6), 8),
}


@pytest.mark.slow
@pytest.mark.parametrize(("operator", "name", "values", "halo"), BANKS.values(), ids=BANKS)
def test_a_bank_nearby_compiles_nothing_and_reaches_no_further(operator, name, values, halo):
    image = gappy_image((1, 70, 131))[0]
    spike = np.pad(np.float32([[3e38]]), 20)
    with specialising() as machine:
        for value in values:
            assert_like_numpy(operator, image, **{name: value})
        assert len(instances(machine)) == 1
        reached = np.any(np.array(operator(spike, **{name: values[0]})) != 0, axis=0)
    assert np.abs(np.argwhere(reached) - 20).max() == halo


@pytest.mark.slow
def test_another_count_of_bands_compiles_nothing():
    with specialising() as machine:
        for bands in (2, 5):
            image = gappy_image((bands, 40, 70))
            assert_like_numpy(gf.structure_tensor, image, rho=1, pool_bands=True)
    assert len(instances(machine)) == 1


def test_only_large_images_are_worth_a_compile(machine):
    limits = cuda_backend.CudaBackend(cupy, 0, set()).limits
    assert limits.specialises((3, 512, 512))
    assert not limits.specialises((512, 512))


def test_padding_carries_no_overflow_beyond_the_true_window():
    """The sums down the columns overflow. A tap of 0 would turn that into NaN further out."""
    taps, image = np.ones(11), np.ones(LARGE[1:], np.float32)
    image[100:103, 150] = 3e38
    with specialising():
        result = gf.correlate_separable(image, [taps, taps])
    result[95:108, 145:156] = 121
    assert_array_equal(result, 121)


# One filter reads the image in its first stage, and the other fetches it.
FILTERS = {
    "gaussian": (partial(gf.gaussian, sigma=2), partial(ndimage.gaussian_filter, sigma=2)),
    "median": (partial(gf.median, size=3), partial(ndimage.median_filter, size=3)),
}
both_ways_in = pytest.mark.parametrize(("ours", "scipys"), FILTERS.values(), ids=FILTERS)


@pytest.mark.slow
@both_ways_in
@pytest.mark.parametrize("mode", MODES)
def test_borders(ours, scipys, mode):
    with specialising():
        for shape in (LARGE, (1, 5, 3)):
            image = valid_image(shape)[0]
            expected = scipys(image, mode=mode, cval=7)
            assert_allclose(ours(image, mode=mode, cval=7), expected, rtol=1e-6)


VIEWS = {
    "shifted": lambda array: array[:, 1:265],
    "odd rows": lambda array: array[:, :267].copy(),
    "backwards": lambda array: array[::-1, ::-1],
    "every second": lambda array: array[:, ::2],
}


@pytest.mark.slow
@both_ways_in
@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_arrays_that_are_not_aligned(ours, scipys, view):
    image = valid_image((1, 203, 536))[0]
    with specialising():
        out = view(cupy.zeros(image.shape, np.float32))
        ours(view(cupy.asarray(image)), out=out)
        assert_allclose(out.get(), scipys(view(image)), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.replays
def test_a_replay_minds_the_alignment():
    image = valid_image((1, 203, 272))[0]
    with specialising():
        on_device = cupy.asarray(image)
        for start in (0, 4, 1):
            part = np.s_[:, start : start + 264]
            result = gf.median(on_device[part], 3).get()
            assert_array_equal(result, ndimage.median_filter(image[part], 3))


@pytest.mark.slow
@both_ways_in
@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u8", "f8"])
def test_types_with_nodata(ours, scipys, dtype):
    image = np.where(synthetic_gaps(LARGE), 0, valid_image(LARGE) // 2).astype(dtype)
    with specialising():
        result = ours(image, nodata=0, dtype=dtype, out_nodata=0)
    expected = ours(image, nodata=0, dtype=np.float64, out_nodata=0, backend="numpy")
    assert_allclose(result, expected, rtol=0, atol=1e-9 if dtype == "f8" else 0.501)


@pytest.mark.slow
@both_ways_in
def test_masked_arrays(ours, scipys):
    image = np.ma.array(valid_image(LARGE, np.uint16), mask=synthetic_gaps(LARGE))
    with specialising():
        result = ours(image, mode="constant", cval=np.nan, dtype=np.float32)
    expected = ours(image, mode="constant", cval=np.nan, dtype=np.float32, backend="numpy")
    assert_array_equal(result.mask, image.mask)
    assert_allclose(result.compressed(), expected.compressed(), rtol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 16, 71, 223, 260])
def test_lists_of_any_length(count):
    rng = np.random.default_rng(count)
    taps, image = [rng.normal(size=count), rng.normal(size=4)], gappy_image((2, 120, 150))
    for lines in (taps, taps[::-1]):
        with specialising():
            result = gf.correlate_separable(image, lines)
        expected = gf.correlate_separable(image, lines, backend="numpy")
        assert_allclose(result, expected, rtol=0, atol=1e-5 * np.nanmax(np.abs(expected)))


@pytest.mark.slow
@pytest.mark.parametrize(("architecture", "kibibytes"), [(75, 64), (89, 100), (90, 228)])
@pytest.mark.parametrize("name", ["gaussian", "median", "structure_tensor", "coherence_diffusion"])
def test_tiles_fit_the_gpu_at_hand(name, architecture, kibibytes):
    case, pixels = CASES[f"{name}-0"], gappy_image(LARGE)
    with specialising(architecture) as machine:
        results = case(pixels)
    case.assert_agree(results, case(pixels, backend="numpy"))
    assert max(record.launch.shared_bytes for record in machine.launches) <= kibibytes * 1024 / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "median", "structure_tensor"])
def test_the_newest_gpus_get_an_instance_too(name, monkeypatch):
    """NVRTC has another optimiser for them. The virtual GPU cannot run what it makes."""
    compiled = []

    def compile_only(backend, kernel, arguments, *_):
        compiled.append(nvrtc.compiled(backend.kernel(kernel, arguments)[0]))

    monkeypatch.setattr(cuda_backend.CudaBackend, "run", compile_only)
    monkeypatch.setattr(cuda_backend, "SPECIALISED_FROM", 0)
    case, pixels = CASES[f"{name}-0"], valid_image(LARGE)
    with virtual_gpus(architecture=120):
        backend, image = cuda_backend.CudaBackend(cupy, 0, set()), cupy.asarray(pixels)
        targets = tuple(Target(cupy.empty_like(image)) for _ in case.operation.results)
        execute(backend, (case.step,), Source(image, image.dtype), targets)
    assert [(kernel.architecture, warnings) for kernel, warnings in compiled] == [(120, [])]


@pytest.mark.slow
@both_ways_in
def test_rows_that_lie_gigabytes_apart(ours, scipys):
    values, step = valid_image(LARGE)[0], 1 << 26
    with specialising(memory=32 << 30):
        image, out = (
            cupy.ndarray(values.shape, np.float32, cupy.cuda.alloc(len(values) * step), (step, 4))
            for _ in range(2)
        )
        for line, on_device in zip(values, image, strict=True):
            on_device.set(line)
        ours(image, out=out)
        assert_allclose([on_device.get() for on_device in out], scipys(values), rtol=1e-6)
