"""A plane with holes gives what the plane gives, and so does its border if the outside is missing.

The rule binds every operator that has a derivative or an angle among its results, and every one of
the families `derivatives` and `spectral`, unless it is excused below.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from tests.support.cases import CASES

EXCUSED = {
    "oriented_smoothing": "it is a mean, and promises not to overshoot",
    "fft_filter": "it applies the user's own response, as `correlate` does",
    "spectrum": "its result is no image of the scene",
    "match_template": "it compares the valid pixels alone",
    "top_hat": "it is made of ranks",
    "flat_field": "it has no neighbourhood",
}
# A window averages the gradient, so it feels a hole wherever a mirrored border bends the plane.
AVERAGED = ("structure_tensor", "orientation")
MISSING_OUTSIDE = {"mode": "constant", "cval": np.nan}


def is_bound(case):
    measures = any(result.kind in ("derivative", "angle") for result in case.operation.results)
    return measures or case.operator.family in ("derivatives", "spectral")


BOUND = {
    name: case
    for name, case in CASES.items()
    if is_bound(case) and case.operator.name not in EXCUSED
}
every_bound_case = pytest.mark.parametrize("case", BOUND.values(), ids=BOUND)


def tilted(shape, margin=0):
    """Return a plane, which goes on for `margin` pixels beyond each end of each axis."""
    places = np.ix_(*(np.arange(-margin, size + margin) for size in shape))
    return 1000.0 + sum(s * u for s, u in zip((3, 1, -2), places[::-1], strict=False))


def holes(shape):
    """Return a slanted coast, a gap of 12 rows, a lake and some single pixels."""
    y, x = np.indices(shape[-2:])
    single = (y % 5 == 2) & (x % 7 == 3) & (x > 20)
    gaps = (x + y // 2 < 12) | (abs(y - 13.5) < 6) | (np.hypot(y - 27, x - 30) < 3) | single
    return np.broadcast_to(gaps, shape)


def assert_same(case, actual, expected, missing):
    for one, other, result in zip(actual, expected, case.operation.results, strict=True):
        if result.kind == "angle" and case.operator.name == "ridges":  # a plane has no ridge
            continue
        assert_allclose(one, np.where(missing, np.nan, other), rtol=1e-4, atol=2e-3)


def test_only_bound_operators_are_excused():
    assert {case.operator.name for case in CASES.values() if is_bound(case)} > EXCUSED.keys()


@every_bound_case
def test_a_plane_with_holes_gives_what_the_plane_gives(case, backend):
    shape = (2, 33, 40)
    plane, missing = tilted(shape), holes(shape)
    image = np.where(missing, np.nan, plane).astype(np.float32)
    borders = [] if case.operator.name in AVERAGED else [{"mode": "reflect"}]
    if borders and backend != "cuda":
        borders += [{"mode": "nearest"}, {"mode": "mirror"}, {"mode": "constant", "cval": 900}]
    for border in (MISSING_OUTSIDE, *borders):
        expected = case(plane, **border, backend="numpy")
        assert_same(case, case(image, **border), expected, missing[0])


@every_bound_case
def test_a_missing_outside_gives_what_the_endless_plane_gives(case, backend):
    shape, margin = (2, 9, 12), max(case.operation.halo)
    actual = case(tilted(shape), **MISSING_OUTSIDE)
    if margin > 30:  # a filter of frequencies, which only multiplies a plane by its gain at 0
        expected = [result.total * tilted(shape) for result in case.operation.results]
    else:
        own = case.keywords(shape)
        widened = {name: np.pad(own[name], margin) for name in case.operation.aux_inputs}
        core = (..., *[slice(margin, -margin)] * 2)
        results = case(tilted(shape, margin), **widened, backend="numpy")
        expected = [r[core] if r.ndim == 2 else r[core][margin:-margin] for r in results]
    assert_same(case, actual, expected, False)


SLOPE = np.hypot(3, 1)
EXTREMES = {
    "tiny sigma": (lambda a, **k: gf.gaussian(a, 0.2, order=(0, 1), **k), 3),
    "wide sigma": (lambda a, **k: gf.gaussian(a, 12, order=(1, 0), **k), 1),
    "vast sigma": (lambda a, **k: gf.gaussian(a, 150, order=(0, 1), **k), 3),
    "one axis": (lambda a, **k: gf.gaussian(a, 4, order=1, axes=0, **k), 1),
    "two scales": (lambda a, **k: gf.difference_of_gaussians(a, 0.3, 60, **k), 0),
    "three taps": (lambda a, **k: gf.gradient_magnitude(a, family="central", **k), SLOPE),
    "even taps": (lambda a, **k: gf.gradient(a, family=gf.design.gradient(2), **k).x, 3),
    "steered": (lambda a, **k: gf.steerable(a, 1, sigma=9, **k).strongest().response, SLOPE),
    "eighth order": (lambda a, **k: gf.directional_derivative(a, 1, order=8, sigma=1, **k), 0),
    "wide ridges": (lambda a, **k: gf.ridges(a, sigmas=(0.2, 20), **k).strength, 0),
    "wide tensor": (lambda a, **k: gf.orientation(a, 1, sigma=10, **k).energy, SLOPE**2),
    "mask": (lambda a, **k: gf.highpass(a, 0.05, **k), 0),
    "ring": (lambda a, **k: gf.bandpass(a, 0.02, 0.2, shape="butterworth", **k), 0),
    "ideal": (lambda a, **k: gf.highpass(a, 0.003, shape="ideal", **k), 0),
}
BACKENDS = ["cpu", "numpy", pytest.param("cuda", marks=pytest.mark.slow)]


@pytest.mark.parametrize("backend", BACKENDS, indirect=True)
@pytest.mark.parametrize(("operator", "expected"), EXTREMES.values(), ids=EXTREMES)
def test_at_the_ends_of_the_arguments_ranges(backend, operator, expected):
    missing = holes((33, 40))
    image = np.where(missing, np.nan, tilted(missing.shape)).astype(np.float32)
    actual = operator(image, **MISSING_OUTSIDE)
    assert_allclose(actual, np.where(missing, np.nan, expected), atol=2e-3)


@pytest.mark.parametrize("backend", BACKENDS, indirect=True)
def test_a_volume_with_holes(backend):
    missing = holes((7, 33, 40)) | (np.arange(7) == 3)[:, None, None]
    volume = np.where(missing, np.nan, tilted(missing.shape)).astype(np.float32)
    keywords = {"axes": (0, 1, 2), **MISSING_OUTSIDE}
    for actual, expected in (
        *zip(gf.gradient(volume, **keywords), (-2, 1, 3), strict=True),
        (gf.gaussian(volume, 1.5, order=(1, 0, 0), **keywords), -2),
        (gf.laplace(volume, **keywords), 0),
        (gf.structure_tensor(volume, 0.6, **keywords).zx, -6),
        (gf.highpass(volume, 0.1, shape="ideal", **keywords), 0),
    ):
        assert_allclose(actual, np.where(missing, np.nan, expected), atol=2e-3)


@pytest.mark.parametrize("backend", BACKENDS, indirect=True)
@pytest.mark.parametrize("shape", ["gaussian", "butterworth", "ideal"])
@pytest.mark.parametrize("axes", [(0, 1), (1,)])
def test_complements_add_up_to_the_image(backend, shape, axes):
    missing = holes((33, 40))
    image = np.where(missing, np.nan, np.random.default_rng(0).uniform(0, 100, missing.shape))
    for one, other, band in (
        (gf.lowpass, gf.highpass, [0.1]),
        (gf.bandpass, gf.bandstop, [0.1, 0.2]),
    ):
        keywords = {"shape": shape, "axes": axes}
        assert_allclose(
            one(image, *band, **keywords) + other(image, *band, **keywords), image, atol=0.01
        )


@every_bound_case
def test_results_out_of_reach_of_a_hole_keep_their_bits(case):
    reach = max(case.operation.halo)
    if reach > 30:
        pytest.skip("it depends on the whole image")
    if case.operator.name in AVERAGED:  # all of a tile with a hole is divided by its support
        reach = 512
    image = np.random.default_rng(0).random((2, 20, reach + 30), np.float32)
    gappy = image.copy()
    gappy[:, 3:6, 2:4] = np.nan
    for one, other in zip(case(gappy, backend="cpu"), case(image, backend="cpu"), strict=True):
        assert_array_equal(one[..., 4 + reach :], other[..., 4 + reach :])
