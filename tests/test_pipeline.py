import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import gpufilt as gf
from gpufilt.operators.registry import OPERATORS
from gpufilt.pipeline import calls_of
from tests.support.cases import valid_image


def test_each_step_extends_anew_and_rounding_comes_once(backend):
    image = valid_image(dtype=np.uint8)
    pipeline = gf.Pipeline().then(gf.gaussian, 1, mode="constant", cval=9).then("box", size=4)
    first = ndimage.gaussian_filter(image.astype(float), 1, mode="constant", cval=9, axes=(1, 2))
    expected = ndimage.uniform_filter(first, 4, mode="wrap", axes=(1, 2))
    assert_allclose(pipeline(image, mode="wrap", dtype=np.uint8), expected, atol=0.5001)


def test_a_pipeline_never_changes():
    mask = np.ones((1, 2))
    shorter = gf.Pipeline().then(gf.correlate, mask)
    shorter.then(gf.correlate, mask)
    mask[:] = 0
    assert shorter(np.ones((1, 1))) == 2
    assert shorter(np.ones((1, 1)), mode="wrap") == 2


def test_a_pickled_pipeline_finds_its_operators_again():
    image = valid_image()
    pipeline = gf.Pipeline().then(gf.gradient).select("x")
    restored = pickle.loads(pickle.dumps(pipeline))
    assert calls_of(restored)[0].operator is OPERATORS["gradient"]
    # Another mode makes the pipeline plan its steps again, from its calls.
    assert_allclose(restored(image, mode="wrap"), gf.gradient(image, mode="wrap").x, atol=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: p(np.ones((2, 2))), "has no steps"),
        (lambda p: p.then(np.sqrt), "'sqrt' is not a gpufilt operator"),
        (lambda p: p.then(gf.box, 0), "size=0 is out of range"),
        (lambda p: p.then(gf.box, 3, nodata=0), "belongs to the whole pipeline"),
        (lambda p: p.then(gf.box, 3).select("x"), "must follow a step that has several results"),
        (lambda p: p.then("gradient").then(gf.box, 3), r"choose one first, as in select\('x'\)"),
        (lambda p: p.then("gradient").select("z"), "name='z' is not one of 'y', 'x'"),
    ],
)
def test_a_wrong_pipeline_is_refused_as_it_is_built(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(gf.Pipeline())


def test_the_axes_of_a_call_hold_for_steps_that_have_none():
    image = valid_image((4, 9, 8))
    volume = gf.Pipeline().then(gf.gaussian, (1, 2, 2)).then(gf.box, 3, axes=0)
    expected = ndimage.uniform_filter1d(ndimage.gaussian_filter(image, (1, 2, 2)), 3, 0)
    assert_allclose(volume(image, axes=(0, 1, 2)), expected, rtol=1e-5)
    signal = gf.Pipeline().then(gf.correlate, [1, 2, 4])
    assert_allclose(signal(image, axes=1), ndimage.correlate1d(image, [1, 2, 4], 1), rtol=1e-5)
    with pytest.raises(ValueError, match="has 3 values, but 2 axes are filtered"):
        volume(image)
    with pytest.raises(ValueError, match="size=0 is out of range"):
        volume.then(gf.box, 0)
