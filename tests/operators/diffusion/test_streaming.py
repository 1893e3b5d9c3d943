"""Diffusion in windows and in stages gives what it gives on the whole image."""

import dask.array as da
import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import gpufilt as gf
from gpufilt.cli import main
from gpufilt.engine.call import call
from gpufilt.engine.operation import FULL_AXIS
from gpufilt.engine.options import CallOptions
from gpufilt.operators.registry import OPERATORS
from gpufilt.streaming.passes import MultiPassRunner
from tests.support.cases import gappy_image

SHAPE = (2, 150, 170)


def write(path, image):
    bands, height, width = image.shape
    with rasterio.open(path, "w", "GTiff", width, height, bands, dtype=image.dtype) as file:
        file.write(image)
    return str(path)


def streamed(folder, image, step):
    scene, output = write(folder / "scene.tif", image), str(folder / "result.tif")
    outcome = CliRunner().invoke(main, ["run", scene, "-o", output, "-f", step, "--tile", "128"])
    assert outcome.exit_code == 0, outcome.output
    with rasterio.open(output) as file:
        return file.read()


@pytest.mark.parametrize("name", ["coherence_diffusion", "edge_diffusion", "perona_malik"])
@pytest.mark.parametrize("max_halo", [0, 10])
def test_two_halves_in_turn_equal_the_whole(name, max_halo):
    calls = []
    keywords = {"time": 2.9, "step": 0.2, "contrast": 9, "progress": lambda *it: calls.append(it)}
    whole = OPERATORS[name].step((), keywords)
    first, rest = whole.operation.split(max_halo)
    assert first.halo[0] + rest.halo[0] == whole.operation.halo[0]
    assert first.halo[0] <= max_halo or first.split(0) is None
    halves = whole._replace(operation=first), whole._replace(operation=rest)
    result = call(halves, gappy_image(), CallOptions(), None)
    assert calls == [(done, 15) for done in range(1, 16)]
    assert_array_equal(result, call((whole,), gappy_image(), CallOptions(), None))


def test_aos_needs_the_whole_image():
    operation = OPERATORS["coherence_diffusion"].step((5,), {"scheme": "aos"}).operation
    assert operation.halo == (FULL_AXIS, FULL_AXIS)
    assert operation.split(100) is None


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("coherence_diffusion", {"time": 5.5}),
        ("coherence_diffusion", {"time": 4, "sigma": 1, "couple_bands": True, "mode": "wrap"}),
        ("edge_diffusion", {"time": 1.5}),
        ("perona_malik", {"time": 8}),
    ],
)
def test_a_run_in_stages_equals_the_whole_image(tmp_path, monkeypatch, name, keywords):
    stages, run_stage = [], MultiPassRunner._run_stage
    monkeypatch.setattr(
        MultiPassRunner, "_run_stage", lambda *it: stages.append(it) or run_stage(*it)
    )
    image = gappy_image(SHAPE) * np.linspace(0.2, 2, SHAPE[2], dtype=np.float32)
    step = f"{name}({', '.join(f'{key}={value!r}' for key, value in keywords.items())})"
    result = streamed(tmp_path, image, step)
    assert len(stages) >= 2
    assert_allclose(result, OPERATORS[name].function(image, **keywords), atol=2e-3)


def test_a_tensor_streams_from_files(tmp_path):
    image, angle = gappy_image(SHAPE), np.indices((1, *SHAPE[1:])).sum(axis=0) / 40
    tensor = np.sin(angle) ** 2, np.sin(angle) * np.cos(angle), np.cos(angle) ** 2
    files = [write(tmp_path / f"{number}.tif", entry) for number, entry in enumerate(tensor)]
    result = streamed(tmp_path, image, f"diffusion_step({files}, 1)")
    assert_allclose(result, gf.diffusion_step(image, tensor, 1), atol=1e-3)


@pytest.mark.parametrize("has_direction", [False, True])
def test_inpainting_streams(tmp_path, has_direction):
    image, angle = gappy_image(SHAPE), np.indices((1, *SHAPE[1:])).sum(axis=0) / 40
    image[:, 120:140, 110:150] = np.nan
    name = write(tmp_path / "angle.tif", angle) if has_direction else None
    result = streamed(tmp_path, image, f"inpaint(distance=4, direction={name!r})")
    expected = gf.inpaint(image, distance=4, direction=angle if has_direction else None)
    assert_allclose(result, expected, atol=1e-3)


@pytest.mark.parametrize("axes", [(1, 2), (0, 1, 2)])
def test_chunks_share_one_contrast(axes):
    image = gappy_image((14, 30, 40)) * np.linspace(0.2, 2, 40, dtype=np.float32)
    keywords = {"time": 1, "rho": 1, "axes": axes}
    lazy = gf.coherence_diffusion(da.from_array(image, chunks=(7, 15, 20)), **keywords)
    expected = gf.coherence_diffusion(image, **keywords)
    assert_allclose(lazy.compute(scheduler="synchronous"), expected, atol=1e-3)
