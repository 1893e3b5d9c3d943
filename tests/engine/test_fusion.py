"""Steps that share a launch or strips give what they give one after another."""

import itertools
import signal
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.backends.compiled import chain_layout, chains, sources
from gpufilt.backends.cpu.backend import CpuBackend
from gpufilt.backends.cuda import backend as cuda_backend
from gpufilt.backends.threads import limit_threads
from gpufilt.core.image import MODES
from gpufilt.engine import eager, execution, fusion, strips
from tests.support.cases import CASES, every_case, further_cases_are_slow, gappy_image, valid_image

SHAPE = (2, 45, 150)
BORDERS = [{"mode": mode, "cval": 7 * (mode == "constant")} for mode in MODES]
BORDERS += [{"mode": "constant", "cval": np.nan}]
STEPS = {
    "gaussian": (gf.gaussian, {"sigma": 1.5}),
    "even_box": (gf.box, {"size": (2, 6)}),
    "dense": (gf.correlate, {"mask": [[1, -2, 0], [3, 1, 1], [0, 2, -1]]}),
    "slope": (gf.gradient_magnitude, {}),
    "laplace": (gf.laplace, {}),
    "median": (gf.median, {"size": 3}),
    "maximum": (gf.maximum, {"size": (7, 4)}),
    "gamma": (gf.gamma, {"exponent": 1.3}),
}
OF_OTHER_KERNELS = [
    "bilateral-0",
    "closing-0",
    "control_from_levels-0",
    "difference_of_gaussians-0",
    "oriented_smoothing-0",
    "perona_malik-0",
    "rank-1",
    "space_variant-0",
    "structure_tensor-0",
]
EDGES = gf.Pipeline().then(gf.gaussian, 2).then(gf.gradient_magnitude).then(gf.gamma, 0.6)
WORK_OF_A_ROUND_TRIP = chains._WORK_OF_A_ROUND_TRIP

cuda_is_slow = pytest.mark.parametrize(
    "backend", [pytest.param("cuda", marks=pytest.mark.slow), "cpu"], indirect=True
)


def pipeline_of(*names):
    pipeline = gf.Pipeline()
    for name in names:
        operator, keywords = STEPS[name]
        pipeline = pipeline.then(operator, **keywords)
    return pipeline


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch, request):
    """So that small images have seams. Chains are made whether or not such tiles pay."""
    monkeypatch.setattr(chains, "_WORK_OF_A_ROUND_TRIP", 1 << 20)
    monkeypatch.setattr(fusion, "_MIN_PIXELS", 0)
    monkeypatch.setattr(cuda_backend, "SPECIALISED_FROM", 0)
    if "cuda" not in request.node.name:  # a GPU's tiles are small enough
        monkeypatch.setattr(chain_layout, "_MAX_HANDOVER_BYTES", 1 << 14)
    chain_layout.lay_out_chain.cache_clear()
    yield
    chain_layout.lay_out_chain.cache_clear()


@pytest.fixture
def launches(monkeypatch):
    """The kernels that have been launched."""
    made = []
    for kind in CpuBackend, cuda_backend.CudaBackend:

        def run(backend, kernel, *others, original=kind.run):
            made.append("chain" if kernel.startswith("chain") else kernel.rpartition("_")[0])
            original(backend, kernel, *others)

        monkeypatch.setattr(kind, "run", run)
    return made


def apart(pipeline, image, **keywords):
    """Run each step by itself, on the whole image."""

    def one_step(backend, steps, source, targets):
        return 1, lambda results: execution._apply_alone(backend, steps[0], source, results)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(execution, "_first_group", one_step)
        return pipeline(image, **keywords)


def assert_close(actual, expected, tolerance=2e-5):
    scale = np.abs(expected).max(initial=0, where=np.isfinite(expected))
    assert_allclose(actual, expected, rtol=0, atol=tolerance * scale + 1e-4)


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
def test_edges_is_one_launch_and_equals_scipy(backend, launches):
    image = valid_image((1, 150, 212))
    blurred = ndimage.gaussian_filter(image.astype(float), 2, axes=(1, 2))
    expected = 255 * (gf.gradient_magnitude(blurred, backend="numpy") / 255) ** 0.6
    assert_close(EDGES(image), expected, 2e-4)
    assert len(launches) == 1


def test_other_sizes_and_parameters_compile_no_other_chain_on_cuda(machine):
    nearby = gf.Pipeline().then(gf.gaussian, 2.1).then(gf.gradient_magnitude).then(gf.gamma, 2)
    EDGES(valid_image((1, 150, 212)), backend="cuda")
    image = gappy_image((1, 131, 252))
    assert_close(nearby(image, backend="cuda"), nearby(image, backend="numpy"))
    first, second = (record.launch.kernel for record in machine.launches[-2:])
    assert first is second


@cuda_is_slow
@pytest.mark.parametrize("border", BORDERS, ids=str)
def test_each_link_extends_its_own_input(backend, border, launches):
    pipeline, image = pipeline_of("gaussian", "even_box", "slope"), gappy_image(SHAPE)
    assert_close(pipeline(image, **border), pipeline(image, **border, backend="numpy"))
    assert len(launches) == (3 if border["mode"] == "wrap" else 1)


@pytest.mark.parametrize("names", [*itertools.product(STEPS, repeat=2)], ids="-".join)
def test_pairs_at_every_border(names, launches):
    pipeline, image = pipeline_of(*names), gappy_image(SHAPE)
    image[1] = valid_image(SHAPE)[1]
    for border in BORDERS:
        assert_close(pipeline(image, **border), apart(pipeline, image, **border))
    assert "chain" in launches


@cuda_is_slow
@pytest.mark.parametrize("border", BORDERS[1::2], ids=str)
def test_steps_of_several_launches_join_too(backend, border, launches):
    pipeline = gf.Pipeline().then(gf.top_hat, (2, 3)).then(gf.despike, 10).then(gf.gamma, 2)
    image = gappy_image(SHAPE)
    assert_close(pipeline(image, **border), pipeline(image, **border, backend="numpy"))
    assert ("extremum" in launches) == (border["mode"] == "wrap")


def check_between_two_others(case):
    shape = (2, 43, 150)
    pipeline = gf.Pipeline().then(gf.gamma, 1).then(case.operator.function, **case.keywords(shape))
    *_, last = results = case.operation.results
    pipeline = pipeline.select(last.name) if len(results) > 1 else pipeline
    pipeline, image = pipeline.then(gf.correlate, [[0, 0, 1]]), gappy_image(shape)
    actual, expected = pipeline(image), apart(pipeline, image, backend="cpu")
    case.assert_agree([actual] * len(results), [expected] * len(results))


@further_cases_are_slow
def test_every_operator_between_two_others(case):
    check_between_two_others(case)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cuda"], indirect=True)
@pytest.mark.parametrize("name", OF_OTHER_KERNELS)
def test_every_kernel_as_a_link_on_a_gpu(backend, name, launches):
    check_between_two_others(CASES[name])
    assert "chain" in launches


@cuda_is_slow
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 700), (700, 1), (2, 3), (5, 33), (61, 257), (3, 1, 9, 40), (2, 3, 9, 40)]
)
def test_small_and_ragged_images(backend, shape):
    pipeline = pipeline_of("gaussian", "gamma", "maximum", "dense")
    image = np.random.default_rng(0).random(shape, np.float32) * 200
    for mode in ["mirror"] if backend == "cuda" else ["reflect", "mirror", "constant"]:
        keywords = {"mode": mode, "axes": (-2, -1)}
        assert_close(pipeline(image, **keywords), pipeline(image, **keywords, backend="numpy"))


@pytest.mark.parametrize("axes", [(0, 1), (1, 0), (0, 2), (2, 1), 0, 2, (0, 1, 2)], ids=str)
@pytest.mark.parametrize("order", ["C", "F"])
def test_any_axes_and_layout(axes, order):
    image = np.asarray(gappy_image((37, 41, 140)), order=order)
    pipeline = gf.Pipeline().then(gf.gaussian, 1).then(gf.gamma, 2).then(gf.median, 3)
    pipeline = pipeline.then(gf.box, 3, axes=1).then(gf.box, 5)
    out = np.empty_like(image)[::-1]
    assert_close(pipeline(image, axes=axes, out=out), apart(pipeline, image, axes=axes))


def test_only_the_first_link_may_wrap_or_reach_across_bands(launches):
    image = valid_image((5, 40, 150))
    across = {"size": 3, "axes": (0, 1, 2)}
    for first in {"size": 3, "mode": "wrap"}, across:
        pipeline = gf.Pipeline().then(gf.gamma, 2).then(gf.median, **first).then(gf.box, 3)
        launches.clear()
        assert_close(pipeline(image), pipeline(image, backend="numpy"))
        assert launches == ["pixel_formula", "chain"]


@cuda_is_slow
def test_integers_with_nodata_are_rounded_once(backend, launches):
    pipeline, image = pipeline_of("median", "gaussian", "gamma"), gappy_image(SHAPE)
    counts = np.nan_to_num(image, nan=0).astype(np.uint16)
    exact = pipeline(counts, nodata=0, dtype=np.float64, out_nodata=np.nan, backend="numpy")
    result = pipeline(counts, nodata=0, dtype=np.uint8, out_nodata=255)
    assert_array_equal(result == 255, np.isnan(exact))
    assert np.nanmax(np.abs(result - exact.clip(0, 254))) < 0.501
    assert len(launches) == 1
    with pytest.raises(ValueError, match="out_nodata"):
        pipeline(image, dtype=np.uint8)


@cuda_is_slow
def test_masks_doubles_and_several_results(backend, launches):
    pipeline = gf.Pipeline().then(gf.gradient).select("x").then(gf.box, 3).then(gf.gradient)
    image = np.ma.masked_invalid(gappy_image(SHAPE, np.float64))
    for actual, expected in zip(pipeline(image), pipeline(image, backend="numpy"), strict=True):
        assert_array_equal(actual.mask, expected.mask)
        assert_allclose(actual.filled(0), expected.filled(0), atol=1e-9)
    assert len(launches) == 1


def test_no_two_kernels_that_chain_declare_the_same_name(cupy):
    files = [it.file for name, it in sources.kernels().items() if sources.chains(name)]
    source = sources.joined_text(sources.folder() / "runtime/chain.cuh", *files)
    cupy.RawModule(code=source, options=cuda_backend.COMPILE_OPTIONS).compile()
    assert len(set(files)) > 10


def test_complex_images():
    pipeline = pipeline_of("gaussian", "laplace")
    image = gappy_image(SHAPE) + 1j * valid_image(SHAPE)[::-1]
    assert_close(pipeline(image), pipeline(image, backend="numpy"))


def test_a_long_pipeline_takes_several_chains(launches):
    pipeline, image = pipeline_of(*["gamma", "median"] * 8), gappy_image(SHAPE) / 2
    assert_close(pipeline(image), apart(pipeline, image))
    assert launches[:3] == ["chain", "chain", "pixel_formula"]


def test_a_wide_halo_is_not_computed_twice(launches, monkeypatch):
    monkeypatch.setattr(chains, "_WORK_OF_A_ROUND_TRIP", WORK_OF_A_ROUND_TRIP)
    gf.Pipeline().then(gf.rank, 3, 5).then(gf.gaussian, 8)(valid_image((1, 300, 600)))
    assert launches == ["rank_by_sorting", "separable"]


@cuda_is_slow
def test_steps_with_statistics_join_once_they_have_them(backend, launches, monkeypatch):
    monkeypatch.setattr(strips, "_MIN_PLANE_PIXELS", 1)
    pipeline = gf.Pipeline().then(gf.box, 3).then(gf.stretch).then(gf.gamma, 2)
    image = gappy_image(SHAPE) * np.float32([[[1]], [[3]]])
    assert_close(pipeline(image), pipeline(image, backend="numpy"))
    assert launches.count("chain") == 1
    assert "rescale" not in launches


def test_chunks_are_fused_too(launches):
    image = gappy_image(SHAPE)
    lazy = EDGES(xr.DataArray(image, dims=("band", "y", "x")).chunk(x=100))
    assert_close(lazy.compute(scheduler="synchronous"), EDGES(image, backend="numpy"), 2e-4)
    assert set(launches) == {"chain"}


@pytest.mark.replays
@cuda_is_slow
def test_a_fused_pipeline_is_planned_once(backend, cupy, monkeypatch):
    plans, original = [], eager.filter_array
    monkeypatch.setattr(eager, "filter_array", lambda *a, **k: plans.append(1) or original(*a, **k))
    send, fetch = (cupy.asarray, cupy.ndarray.get) if backend == "cuda" else (np.copy, np.copy)
    pipeline = gf.Pipeline().then(gf.gaussian, 2).then(gf.gradient_magnitude).then(gf.gamma, 0.6)
    images = valid_image(SHAPE), gappy_image(SHAPE)[:, ::-1].copy()
    results = [fetch(pipeline(send(image))) for image in images]
    assert len(plans) == 1
    for image, result in zip(images, results, strict=True):
        assert_close(result, pipeline(image, backend="numpy"), 2e-4)


@pytest.mark.replays
def test_a_small_image_is_fused_only_if_the_call_is_then_replayed(launches, monkeypatch):
    monkeypatch.setattr(fusion, "_MIN_PIXELS", 1 << 18)
    pipeline, image = pipeline_of("gaussian", "gamma"), valid_image(SHAPE)
    for _ in range(2):
        launches.clear()
        pipeline(image)
        pipeline(np.ma.masked_less(image, 100))
        pipeline(image, dtype=np.uint8)  # it must look out for a pixel that it cannot store
        assert launches == ["chain", *["separable", "pixel_formula"] * 2]


def test_ctrl_c_ends_a_chain(launches):
    image = np.random.default_rng(0).random((3000, 3000), np.float32)
    out = np.full_like(image, -1)
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)
    try:
        with limit_threads(1), pytest.raises(KeyboardInterrupt):
            slow = gf.Pipeline().then(gf.correlate, image[:61, :61], method="direct")
            slow.then(gf.gamma, 2)(image, out=out)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    assert launches == ["chain"]
    assert (out == -1).mean() > 0.5


class TestStrips:
    PIPELINE = gf.Pipeline().then(gf.opening, 3).then(gf.gaussian, 0.5).then(gf.despike, 10)

    @pytest.fixture(autouse=True)
    def _small_strips(self, monkeypatch):
        monkeypatch.setattr(strips, "_STRIP_BYTES", 1 << 14)
        monkeypatch.setattr(strips, "_MIN_HALOS", 8)
        monkeypatch.setattr(fusion, "longest_chain", lambda *_: None)

    @pytest.mark.parametrize("border", BORDERS, ids=str)
    def test_at_every_border(self, border, launches):
        image = np.ma.masked_invalid(gappy_image((2, 130, 210)))
        expected = apart(self.PIPELINE, image, **border)
        whole = len(launches)
        actual = self.PIPELINE(image, **border)
        assert len(launches) > 4 * whole
        assert_array_equal(actual.mask, expected.mask)
        assert_close(actual.filled(0), expected.filled(0))

    def test_a_missing_pixel_that_cannot_be_stored_is_an_error(self):
        with pytest.raises(ValueError, match="out_nodata"):
            self.PIPELINE(gappy_image((1, 130, 210)), dtype=np.uint8)

    @pytest.mark.slow
    @every_case
    def test_every_operator(self, case, monkeypatch):
        monkeypatch.setattr(strips, "_STRIP_BYTES", 1 << 13)
        monkeypatch.setattr(strips, "_MIN_HALOS", 1)
        shape, results = (2, 43, 150), case.operation.results
        pipeline = gf.Pipeline().then(gf.gamma, 1).then(gf.opening, 2)
        pipeline = pipeline.then(case.operator.function, **case.keywords(shape))
        actual, expected = pipeline(image := gappy_image(shape)), apart(pipeline, image)
        case.assert_agree(*([it] if len(results) == 1 else it for it in (actual, expected)))


@pytest.mark.parametrize("mode", ["reflect", "wrap"], ids=["chain", "strips"])
def test_threads_change_no_bit_and_no_intermediate_is_held(mode, monkeypatch):
    monkeypatch.setattr(strips, "_STRIP_BYTES", 1 << 18)
    monkeypatch.setattr(strips, "_MIN_HALOS", 4)
    image, pipeline = gappy_image((1, 900, 1100)), pipeline_of("gaussian", "slope", "median")
    one, several = np.empty_like(image), np.empty_like(image)
    with limit_threads(3):
        pipeline(image, mode=mode, out=several)
    tracemalloc.start()
    with limit_threads(1):
        pipeline(image, mode=mode, out=one)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(one, several)
    assert peak < image.nbytes / 2
