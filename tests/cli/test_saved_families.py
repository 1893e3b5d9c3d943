"""What `gpufilt design` saves, `gpufilt run` applies."""

import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.cli import main
from tests.support.waves import noise


@pytest.mark.parametrize(
    ("design", "step", "expected"),
    [
        (
            "gradient 4",
            "gradient_magnitude(family='saved.json')",
            lambda image: gf.gradient_magnitude(image, family=gf.design.gradient(4)),
        ),
        (
            "derivative 3 --recursive",
            "gradient(family='saved.json')",
            lambda image: gf.gradient(image, family=gf.design.derivative(3, recursive=True)),
        ),
        (
            "derivative 3 --recursive",
            "correlate_separable([None, 'saved.json'])",
            lambda image: gf.gradient(image, family=gf.design.derivative(3, recursive=True)).x,
        ),
        (
            "second-derivatives 7",
            "directional_derivative('in.tif', order=2, family='saved.json')",
            lambda image: gf.directional_derivative(
                image, image, order=2, family=gf.design.second_derivatives(7)
            ),
        ),
    ],
)
def test_a_saved_design_is_applied(tmp_path, monkeypatch, design, step, expected):
    monkeypatch.chdir(tmp_path)
    image = noise((20, 30), dtype=np.float32)
    with rasterio.open("in.tif", "w", "GTiff", 30, 20, 1, dtype=image.dtype) as file:
        file.write(image, 1)
    for command in (
        ["design", *design.split(), "-o", "saved.json"],
        ["run", "in.tif", "-o", "out.tif", "-f", step],
    ):
        done = CliRunner().invoke(main, command)
        assert done.exit_code == 0, done.output
    with rasterio.open("out.tif") as file:
        assert_allclose(file.read().squeeze(), expected(image), atol=1e-3)
