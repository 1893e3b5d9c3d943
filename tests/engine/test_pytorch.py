"""What the real PyTorch knows of a tensor besides its memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpufilt as gf

pytestmark = pytest.mark.slow


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def test_autograd_learns_that_out_has_changed(torch):
    weights, image = torch.ones(4, 4, requires_grad=True), torch.rand(4, 4)
    loss = (weights * image).sum()
    gf.box(image, 3, out=image)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_a_parameter_is_taken_while_gradients_are_off(torch):
    parameter = torch.nn.Parameter(torch.tensor([[0.0, 3, 0]]))
    with pytest.raises(ValueError, match="requires_grad=True"):
        gf.correlate(np.ones((3, 3)), parameter)
    with pytest.raises(ValueError, match="requires_grad=True"):
        gf.box(torch.ones(1, 3), 3, out=parameter)
    with torch.no_grad():
        gf.box(parameter, 3, out=parameter)
    assert_allclose(parameter.detach(), [[1, 1, 1]], rtol=1e-6)
    with torch.inference_mode():
        image = torch.tensor([[0.0, 3, 0]])
        assert_allclose(gf.box(image, 3, out=image), [[1, 1, 1]], rtol=1e-6)


def test_lazy_conjugates_and_negated_weights(torch):
    conjugate = torch.tensor([[1 + 2j]]).conj()
    assert gf.box(conjugate, 1).item() == 1 - 2j
    assert gf.correlate(np.ones((1, 1)), conjugate.imag) == -2
    assert gf.Pipeline().then(gf.correlate, conjugate.imag.bfloat16())(np.ones((1, 1))) == -2


def test_functions_that_are_not_operators(torch):
    scene = torch.rand(40, 40, generator=torch.Generator().manual_seed(0)).bfloat16()
    assert gf.phase_correlate(scene, scene.roll(3, 1))[:2] == pytest.approx((0, 3), abs=0.02)
    assert gf.steerable(scene, 1).at(0.5).dtype == torch.float32


def test_an_out_that_cannot_be_written_is_refused(torch):
    for out, message in (
        (torch.zeros(2, 2).bfloat16(), "out has dtype torch.bfloat16"),
        (torch.zeros(2, 2, dtype=torch.complex64).conj().imag, "negated or conjugated"),
        (torch.zeros(1, 2).expand(2, 2), "pixels share memory"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            gf.box(torch.ones(2, 2), 3, out=out)
