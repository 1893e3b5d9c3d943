"""The instances that large images get on a GPU, beyond what the operators' examples reach."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpufilt as gf
from tests.backends.cuda.test_specialised import instances, specialising
from tests.support.cases import gappy_image, valid_image

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("virtual_gpus")]

RAGGED = (2, 71, 139)  # with an inner tile
COHERENCE = partial(gf.coherence_diffusion, time=0.2, rho=1, contrast=10)
GIVEN = partial(gf.diffusion_step, tensor=(0.4, 0.3, 0.6), step=0.2)


def assert_agrees_with_numpy(run, image, atol, **options):
    with specialising() as machine:
        result = run(image, **options)
    assert_allclose(result, run(image, **options, backend="numpy"), rtol=0, atol=atol)
    assert [kernel.name for kernel in instances(machine) if kernel.local_bytes] == []


@pytest.mark.parametrize(
    ("run", "mode"),
    [
        (partial(COHERENCE, couple_bands=True), "wrap"),
        (partial(COHERENCE, scheme="split", couple_bands=True), "reflect"),
        (partial(COHERENCE, scheme="nonnegative"), "wrap"),
        (partial(GIVEN, scheme="standard"), "reflect"),
        (partial(GIVEN, scheme="split", damping=0.1), "wrap"),
        (partial(gf.perona_malik, time=0.2, contrast=30), "wrap"),
    ],
    ids=["coupled", "coupled split", "nonnegative", "given", "given split", "perona_malik"],
)
def test_schemes_and_borders(run, mode):
    assert_agrees_with_numpy(run, gappy_image(RAGGED), 1e-3, mode=mode)


@pytest.mark.parametrize("shape", [RAGGED, (1, 5, 3)])
def test_float64(shape):
    assert_agrees_with_numpy(COHERENCE, valid_image(shape, np.float64), 1e-9)


def test_integers_with_nodata():
    image = np.nan_to_num(gappy_image(RAGGED)).astype(np.uint16)
    assert_agrees_with_numpy(COHERENCE, image, 1, nodata=0, dtype=np.uint16)


def test_a_rho_nearby_compiles_nothing():
    image = gappy_image(RAGGED)[0]
    image[35, 70] = -1e30  # its square overflows, which the padding must carry no further
    with specialising() as machine:
        for rho in (1.4, 2, 2.6):
            expected = COHERENCE(image, rho=rho, backend="numpy")
            assert_allclose(COHERENCE(image, rho=rho), expected, rtol=1e-4)
    assert len(instances(machine)) == 1


def test_inpainting_across_a_border_that_wraps():
    """The last tiles reach into the first, which are meanwhile written in place."""
    image = valid_image(RAGGED)[0]
    image[::9] = np.nan
    assert_agrees_with_numpy(gf.inpaint, image, 1e-2, distance=2, rho=0.5, mode="wrap")
