"""A call that looks at its pixels is replayed only for pixels that need the same launches."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from gpufilt.backends.compiled.launch import Launch

pytestmark = pytest.mark.replays

RANDOM = np.random.default_rng(0)
MASK = RANDOM.random((9, 12))
STEPS = {
    "correlate": lambda: gf.Pipeline().then("correlate", MASK, method="fft"),
    "fft_filter": lambda: gf.Pipeline().then("fft_filter", np.resize(MASK, (40, 50))),
    "match_template": lambda: gf.Pipeline().then("match_template", MASK),
    "lowpass": lambda: gf.Pipeline().then("lowpass", 0.005),  # it reads a flag
    "bandstop": lambda: gf.Pipeline().then("bandstop", 0.1, 0.2, shape="ideal"),
    "spectrum": lambda: gf.Pipeline().then("spectrum"),
}


def plain():
    return RANDOM.uniform(50, 200, (40, 50)).astype(np.float32)


def with_corner(value):
    image = plain()
    image[:20, :20] *= value
    return image


def test_the_second_call_plans_nothing(monkeypatch):
    pipelines, image = [make() for make in STEPS.values()], plain()
    expected = [make()(image, backend="cpu") for make in STEPS.values()]
    for pipeline in pipelines:
        pipeline(plain(), backend="cpu")
    monkeypatch.setattr(Launch, "run", None)
    for pipeline, wanted in zip(pipelines, expected, strict=True):
        assert_array_equal(pipeline(image, backend="cpu"), wanted)


@pytest.mark.parametrize("name", STEPS)
def test_no_result_depends_on_the_call_before(name):
    images = [plain(), plain() + 1e6, plain() + 2e6, -plain(), 1e36 * plain()]
    images += map(with_corner, (1e-3, 1e-2, 1e20, 0, np.nan))
    expected = [STEPS[name]()(image, backend="cpu") for image in images]
    for first in images:
        pipeline = STEPS[name]()
        pipeline(first, backend="cpu")
        for image, wanted in zip(images, expected, strict=True):
            assert_array_equal(pipeline(image, backend="cpu"), wanted)


def test_a_template_with_holes_judges_each_image_by_its_own_levels():
    template = np.where(np.eye(20), np.nan, RANDOM.random((20, 20)))
    pipeline, bright = gf.Pipeline().then("match_template", template), 1e6 * plain().astype(float)
    bright[:30, :30] = 1e8 + plain()[:30, :30]
    pipeline(plain().astype(float), backend="cpu")
    expected = gf.match_template(bright, template, backend="numpy")
    assert_allclose(pipeline(bright, backend="cpu"), expected, atol=1e-7)
