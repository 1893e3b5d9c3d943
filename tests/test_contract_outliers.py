"""The rule for far outliers that every operator obeys: one spoils only its own window.

An outlier is a valid pixel, such as a fill value that nobody declared. Each operator's examples are
tried as they are, and with windows so large that they go through transforms.
"""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import gpufilt as gf
from gpufilt.engine.operation import FULL_AXIS
from gpufilt.engine.step import reach_of
from gpufilt.operators.linear.compiled import costs, passes
from gpufilt.operators.registry import OPERATORS, Example
from tests.support import rasters
from tests.support.cases import CASES, Case, gappy_image, valid_image

# Inside its windows an outlier may overflow, and NumPy warns of that.
pytestmark = pytest.mark.filterwarnings("ignore:(overflow|invalid value) enc:RuntimeWarning")
slow = pytest.mark.slow
with_and_without_holes = pytest.mark.parametrize("make", [valid_image, gappy_image])

FILL = np.finfo(np.float32).min
SPOILT = 9  # outliers lie in this many columns on the left
WIDTHS = ("sigma", "rho", "size", "wide")  # the arguments that set the size of a window
DISC = 1.0 * (np.hypot(*np.ogrid[-8:9, -8:9]) <= 8)


def noise(*shape):
    return np.random.default_rng(0).uniform(-1, 1, shape)


def reach(case):
    return reach_of((case.step,), 3)[-1].halo


def is_local(case):
    float32 = np.dtype(np.float32)
    return reach(case) < FULL_AXIS and not case.operation.reduction(float32, float32)


def widened(case):
    """The example with windows eleven times as wide, which keeps an odd size odd."""
    example, keywords = case.example, case.keywords()
    wider = {name: np.multiply(keywords[name], 11).tolist() for name in WIDTHS if name in keywords}
    keywords = example._keywords | wider
    example = Example(tolerance=example.tolerance, outliers=example.outliers, **keywords)
    return Case(case.operator, example) if wider else None


def with_arguments(name, **arguments):
    return Case(OPERATORS[name], Example(**arguments))


LOCAL = {name: case for name, case in CASES.items() if is_local(case)}
WIDENED = {
    name: wide for name, case in LOCAL.items() if name[-2:] == "-0" and (wide := widened(case))
}
TRANSFORMED = {
    "signed mask": with_arguments("correlate", mask=noise(14, 17)),
    "disc": with_arguments("convolve", mask=DISC),
    "gaussian": with_arguments("gaussian", sigma=(2, 20)),
    "gaussian derivative": with_arguments("gaussian", sigma=(2, 20), order=(0, 1)),
    "box": with_arguments("box", size=(3, 161)),
    "unsharp": with_arguments("unsharp", sigma=(1, 20)),
    "lowpass": with_arguments("lowpass", cutoff=0.008, axes=(-1,)),
    "butterworth": with_arguments("lowpass", cutoff=0.1, shape="butterworth", order=4),
    "highpass": with_arguments("highpass", cutoff=0.05),
    "wiener": with_arguments("wiener", psf=np.outer([1, 6, 1], [1, 6, 1]) / 64, balance=0.01),
    "structure_tensor": with_arguments("structure_tensor", rho=(1, 60)),
    "match_template": with_arguments("match_template", template=noise(11, 14)),
}
WHOLE = {
    name: case
    for name, case in CASES.items()
    if reach(case) >= FULL_AXIS and case.operation.nodata_effect in ("kept", "filled")
}


def cases(chosen):
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def backends(*quick):
    marked = (
        pytest.param(it, marks=() if it in quick else slow) for it in ("cuda", "cpu", "numpy")
    )
    return pytest.mark.parametrize("backend", list(marked), indirect=True)


@pytest.fixture
def by_transforms(monkeypatch):
    """Let a small image take transforms, as a large one would."""
    monkeypatch.setattr(costs, "line_pays", lambda limits, shape, taps, *_: taps > 8)
    monkeypatch.setattr(costs, "dense_pays", lambda limits, shape, window, *_: max(window) > 8)
    passes.plan_passes.cache_clear()
    yield
    passes.plan_passes.cache_clear()


def scene(case, make=valid_image, dtype=np.float32):
    return make(case.usable((1, 24, SPOILT + reach(case) + 40)), dtype)


def spoilt(image, collar, *pixels):
    image = image.copy()
    image[..., :4] = collar
    for index, value in enumerate(pixels):
        image[..., 5 + 6 * index, SPOILT - 1] = value
    return image


def assert_same_beyond_reach(case, results, clean):
    far = np.s_[..., SPOILT + reach(case) :]
    case.assert_agree([r[far] for r in results], [r[far] for r in case(clean)])


@cases(LOCAL)
@backends("cpu", "numpy")
@with_and_without_holes
def test_outliers_change_nothing_beyond_reach(case, backend, make):
    clean = scene(case, make)
    assert_same_beyond_reach(case, case(spoilt(clean, FILL, 1e12)), clean)


@cases(WIDENED)
@with_and_without_holes
def test_nor_with_wide_windows(case, by_transforms, make):
    clean = scene(case, make)
    assert_same_beyond_reach(case, case(spoilt(clean, FILL, 1e12)), clean)


@cases(TRANSFORMED)
@backends("cpu")
@with_and_without_holes
def test_nor_in_transforms(case, backend, by_transforms, make):
    clean = scene(case, make)
    for outliers in (FILL, 1e25, 1e12), (-9999,):
        assert_same_beyond_reach(case, case(spoilt(clean, *outliers)), clean)


@cases(TRANSFORMED)
@backends("cpu")
def test_nor_in_float64_nor_on_zeros(case, backend, by_transforms):
    clean = scene(case, dtype=np.float64)
    assert_same_beyond_reach(case, case(spoilt(clean, np.finfo(float).min, 1e150)), clean)
    zeros = np.zeros(clean.shape, np.float32)
    assert_same_beyond_reach(case, case(spoilt(zeros, 0, 1e12)), zeros)


@cases(TRANSFORMED)
def test_nor_in_chunks_or_tiles(case, by_transforms, tmp_path):
    clean, side = scene(case), reach(case) + 20
    image = spoilt(clean, FILL, 1e12)
    chunks = da.compute(*case(da.from_array(image, chunks=side)), scheduler="synchronous")
    assert_same_beyond_reach(case, chunks, clean)
    pipeline = gf.Pipeline().then(case.operator.function, **case.keywords(image.shape))
    path = rasters.filtered(rasters.write(tmp_path / "scene.tif", image), pipeline, tile=side)
    assert_same_beyond_reach(case, rasters.read(path)[:, None], clean)


def test_nor_from_another_band_or_from_beyond_the_border(backend):
    image, mask = valid_image((2, 30, 40)), noise(7, 9)
    expected = ndimage.correlate(image[1].astype(float), mask)[3:-3, 4:-4]
    image[0] = FILL
    for border in {}, {"mode": "constant", "cval": 1e20}:
        result = gf.correlate(image, mask, method="fft", **border)
        assert_allclose(result[1, 3:-3, 4:-4], expected, atol=1e-5 * abs(expected).max())


def test_nor_on_a_device_array(cupy):
    case = TRANSFORMED["match_template"]
    clean = scene(case, gappy_image)
    (result,) = case(cupy.asarray(spoilt(clean, FILL, 1e12)))
    assert_same_beyond_reach(case, [result.get()], clean)


@backends("cpu", "numpy")
def test_the_sea_between_ships_keeps_its_own_precision(backend, by_transforms):
    """Ships are 60 dB above the sea, and every pixel is held to its own magnitude."""
    radar = np.random.default_rng(0).exponential(1e-3, (40, 700)).astype(np.float32)
    radar[5::20, 4::330] = 1e3
    precise = radar.astype(float)
    assert_allclose(gf.correlate(radar, DISC), ndimage.correlate(precise, DISC), rtol=1e-5)
    assert_allclose(
        gf.gaussian(radar, (2, 20)), ndimage.gaussian_filter(precise, (2, 20)), rtol=1e-5
    )


@backends("cpu", "numpy")
@pytest.mark.parametrize("spacing", [4, 150])
@pytest.mark.parametrize("has_hole", [False, True])
def test_a_mean_of_values_that_are_not_negative_is_not(backend, by_transforms, spacing, has_hole):
    """Even close spots leave windows in which they have no weight, under a mask with zeros."""
    spots = np.zeros((24, 400), np.float32)
    spots[::4, ::spacing], spots[9, 9] = 50, np.nan if has_hole else 0
    comb = 1.0 * (np.arange(161) % 4 == 0)
    for mean in (
        gf.correlate(spots, np.eye(17), method="fft"),
        gf.correlate_separable(spots, [None, comb]),
        gf.gaussian(spots, (0, 20), truncate=10),
    ):
        assert np.nanmin(mean) >= 0


@cases(WHOLE)
@backends("cpu", "numpy")
@with_and_without_holes
def test_filters_of_the_whole_image_stay_finite(case, backend, make):
    """One that is not linear may overflow right beside the outliers, but must not spread that."""
    is_linear = case.operation.is_linear or case.operator.name == "spectrum"
    for dtype in (np.float32, np.float64) if is_linear else (np.float32,):
        image = spoilt(make((1, 24, 40), dtype), np.finfo(dtype).min, np.finfo(dtype).max)
        for result in case(image):
            assert (np.isfinite(result) | np.isnan(image))[
                ..., 0 if is_linear else 2 * SPOILT :
            ].all()
