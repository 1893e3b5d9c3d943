"""The statistics of a batch are those of its planes, and take no more launches than one of them."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gpufilt as gf
from gpufilt.backends import dispatch
from gpufilt.backends.cpu.backend import CpuBackend
from gpufilt.backends.threads import limit_threads
from gpufilt.core.image import Source
from gpufilt.engine import plane_groups, replay
from gpufilt.engine.operation import Context, Placement
from gpufilt.operators.pointwise import statistics
from tests.support import rasters

OPERATORS = {
    "stretch": gf.stretch,
    "equalize": gf.equalize,
    "flat_field": lambda image, **keywords: gf.flat_field(image, image + 1, **keywords),
}


@pytest.fixture(params=["listed", "counted"])
def method(request, monkeypatch):
    """Small planes take the method of large ones too."""
    if request.param == "counted":
        monkeypatch.setattr(statistics, "_MAX_BISECTED_PIXELS", {})
        monkeypatch.setattr(statistics, "_MAX_SORTED_PIXELS", {})
    return request.param


@pytest.fixture
def cpu_calls(monkeypatch):
    """The kernels that the cpu backend runs, and a "download" for each read-back."""
    calls, run, download = [], CpuBackend.run, CpuBackend.download
    monkeypatch.setattr(CpuBackend, "run", lambda *a: calls.append(a[1]) or run(*a))
    monkeypatch.setattr(CpuBackend, "download", lambda *a: calls.append("download") or download(*a))
    with gf.use_backend("cpu"):
        yield calls


def batch(shape, dtype):
    """Planes that differ in level and in spread, and that have ties."""
    random = np.random.default_rng(0)
    planes = random.random((2, shape[0], *[1] * (len(shape) - 1)))
    values = 1 + 100 * planes[0] + 150 * planes[1] * random.random(shape)
    return (values * (200 if dtype == "u2" else 1)).round(2).astype(dtype)


def expected(name, image, axes):
    image, others = image.astype(float), image.shape[: image.ndim - len(axes)]
    if name == "flat_field":
        return image / (image + 1) * np.nanmean(image + 1, axes, keepdims=True)
    if name == "stretch":
        low, high = np.nanpercentile(image, (2, 98), axes, keepdims=True)
        return ((image - low) / (high - low)).clip(0, 1) * 255
    ranks = stats.rankdata(image.reshape(*others, -1), "max", axis=-1, nan_policy="omit")
    return (255 * ranks / np.nanmax(ranks, -1, keepdims=True)).reshape(image.shape)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
@pytest.mark.parametrize("backend", ["cpu", "numpy"], indirect=True)
def test_each_plane_has_its_own_statistics(backend, method, name, dtype):
    image = batch((3, 2, 5, 27), dtype)
    if image.dtype.kind == "f":
        image[1, :, 2:4, 7:20] = np.nan
    for axes in (-1,), (-2, -1), (-3, -2, -1), (0, 1, 2, 3):
        if len(axes) > 1 or method == "listed" or backend == "cpu":
            result = OPERATORS[name](image, axes=axes)
            assert_allclose(result, expected(name, image, axes), atol=2e-3, rtol=1e-6)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_large_planes_in_any_layout_and_on_any_threads(name, dtype):
    """Their tiles count apart, and short integers go through a table."""
    image = batch((2, 515, 523), dtype)
    picture = np.ascontiguousarray(image.transpose(1, 2, 0))
    with gf.use_backend("cpu"), limit_threads(1):
        result = OPERATORS[name](image)
    assert_allclose(result, expected(name, image, (1, 2)), atol=0.03, rtol=1e-6)
    for_picture = OPERATORS[name](picture, axes=(0, 1), backend="cpu")
    assert_array_equal(for_picture.transpose(2, 0, 1), result)
    for pixels in image, picture, picture.T, picture[:, :-1]:
        together = OPERATORS[name](pixels, axes=(0, 1, 2), out=np.empty_like(pixels, np.float32))
        assert_allclose(together.ravel(), OPERATORS[name](pixels.ravel(), axes=0), rtol=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_percentiles_are_exact_on_awkward_planes(method, dtype):
    random, limits = np.random.default_rng(0), np.finfo(dtype)
    planes = [
        random.integers(-1, 2, 77) * -1.0,  # with zeros of both signs
        random.normal(size=77) * 10 ** random.uniform(-30, 30, 77),
        1 + limits.eps * random.integers(0, 5, 77),
        np.where(random.random(77) < 0.1, limits.min, random.random(77)),
        np.where(np.arange(77) < 2, random.random(77), np.nan),
    ]
    image = np.array(planes, dtype)
    for percentiles in (0, 100), (25, 75), (3, 60):
        start = statistics.Percentiles(
            wanted=percentiles, keys=statistics.RadixKeys.of(image.dtype, image.dtype)
        )
        assert_allclose(
            spans_of(start.for_planes_of(77), image)[:, :2].T,
            np.nanpercentile(image.astype(float), percentiles, axis=1),
            rtol=1e-14,
        )


def spans_of(start, image):
    source = Source(image, image.dtype)
    context = Context(dispatch.get_backend("cpu"), source, (), {}, Placement.whole((77,)))
    while start.passes:
        start = start.advance(context.backend, start.measure(context, 1))
    return start.spans


@pytest.mark.parametrize("name", ["stretch", "equalize"])
@pytest.mark.parametrize("backend", ["cpu", "numpy"], indirect=True)
def test_sparse_flat_and_empty_planes_beside_each_other(backend, method, name):
    image = np.full((4, 10, 20), 7, np.float32)
    image[0, 3, 4:6], image[1, 3, 4:6], image[3] = (50, 50), (-3, 50), np.nan
    levels = np.float32([0, 4, 0 if name == "stretch" else 8, np.nan])
    wanted = np.tile(levels[:, None, None], (1, 10, 20))
    wanted[0, 3, 4:6], wanted[1, 3, 4:6] = (8, 8), (0, 8)
    assert_array_equal(OPERATORS[name](image, out_range=(0, 8)), wanted)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_a_cpu_launches_for_many_planes_what_it_does_for_one(cpu_calls, method, name, dtype):
    image = batch((24, 32, 32), dtype)
    OPERATORS[name](image[0])
    for_one = cpu_calls.copy()
    cpu_calls.clear()
    OPERATORS[name](image)
    assert cpu_calls == for_one
    assert len(for_one) <= 5
    assert "download" not in for_one


@pytest.mark.parametrize("name", OPERATORS)
def test_a_gpu_takes_many_planes_at_once_and_gets_them_once(machine, method, name):
    image = batch((2, 9, 12), "f4")
    with gf.use_backend("cuda"):
        machine.launches.clear(), machine.copies.clear()
        result = OPERATORS[name](image)
    assert_allclose(result, expected(name, image, (1, 2)), atol=2e-3, rtol=1e-6)
    assert (
        len(machine.launches)
        == {"stretch": (3, 5), "equalize": (4, 5), "flat_field": (3, 3)}[name][method == "counted"]
    )
    directions = [copy.direction for copy in machine.copies]
    assert directions == ["to device"] * (1 + (name == "flat_field")) + ["to host"]


def test_an_automatic_contrast_is_measured_for_all_planes_at_once(cpu_calls):
    image = batch((5, 20, 24), "f4")
    result = gf.perona_malik(image, 0.1)
    assert len(cpu_calls) - cpu_calls.index("download") - 1 == len(image)
    assert cpu_calls.index("download") == 3
    assert_array_equal(result, [gf.perona_malik(plane, 0.1) for plane in image])


@pytest.mark.parametrize("name", ["stretch", "equalize"])
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_thousands_of_tiny_planes_take_bounded_memory(monkeypatch, cpu_calls, name, dtype):
    monkeypatch.setattr(plane_groups, "_MAX_BYTES_AT_ONCE", most := 100_000)
    image = batch((20, 100, 4, 4), dtype) + np.arange(4, dtype=dtype)
    out = OPERATORS[name](image)
    assert_allclose(out, expected(name, image, (2, 3)), atol=2e-3)
    tracemalloc.start()
    OPERATORS[name](image, out=out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * most


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_chunks_that_cut_planes_change_nothing(method, name, dtype):
    image = batch((3, 30, 41), dtype)
    chunked = OPERATORS[name](da.from_array(image, (2, 17, 25)))
    assert_allclose(chunked.compute(scheduler="synchronous"), OPERATORS[name](image), rtol=1e-6)


@pytest.mark.parametrize("name", ["stretch", "equalize"])
def test_a_streamed_window_takes_all_its_bands_at_once(tmp_path, cpu_calls, method, name):
    image = batch((12, 32, 48), "u2")
    path = rasters.write(tmp_path / "cube.tif", image)
    output = rasters.filtered(path, gf.Pipeline().then(name), tile=32, backend="cpu")
    with rasterio.open(output) as file:
        assert_allclose(file.read(), expected(name, image, (1, 2)), atol=2e-3)
    windows = 2
    assert cpu_calls.count("histogram_float" if method == "counted" else "copy_float") == windows
    assert cpu_calls.count("rescale_float" if name == "stretch" else "look_up_float") == windows


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2"])
@pytest.mark.parametrize("result_dtype", ["u1", "i2", "f4", "f8"])
def test_a_table_gives_what_arithmetic_does(dtype, result_dtype):
    limits = np.iinfo(dtype)
    image = np.random.default_rng(0).integers(limits.min, limits.max, (3, 211), dtype, True)
    keywords = {"nodata": int(image[1, 1]), "dtype": result_dtype, "out_nodata": 3}
    for view in image, image.T, image[::-1, ::2]:
        by_table = gf.gamma(view, 0.7, backend="cpu", **keywords)
        as_floats = view.astype(np.result_type(result_dtype, np.float32))
        assert_array_equal(by_table, gf.gamma(as_floats, 0.7, backend="cpu", **keywords))


@pytest.mark.replays
@pytest.mark.parametrize("name", [*OPERATORS, "gamma"])
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_a_replay_takes_the_statistics_of_its_own_image(monkeypatch, method, name, dtype):
    monkeypatch.setattr(replay, "_replays", {})
    operator = OPERATORS.get(name, lambda image, **keywords: gf.gamma(image, 0.61, **keywords))
    for image in batch((3, 2, 40, 50), dtype):
        assert_allclose(operator(image, backend="cpu"), operator(image, backend="numpy"), atol=1e-3)
    assert [all(known.values()) for known in replay._replays.values()] == [True]
