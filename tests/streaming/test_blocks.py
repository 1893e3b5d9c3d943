"""The kernels that lay a result out in blocks and halve it, on each backend and against numpy.

The files that they make are held to GDAL's in tests/io.
"""

import imagecodecs
import numpy as np
import pytest

import gpufilt as gf
from gpufilt.backends import dispatch
from gpufilt.backends.cuda import backend as cuda_backend
from gpufilt.streaming.blocks.primitives import lay_out
from tests.support.rasters import filtered, pixels, write
from tests.support.tiffs import COPY, assert_same_images, gaps, write_with_gaps
from tests.virtual_gpu import virtual_gpus

PREDICTORS = {
    1: lambda blocks: blocks,
    2: lambda blocks: imagecodecs.delta_encode(blocks.view(f"u{blocks.itemsize}"), axis=-2),
    3: lambda blocks: imagecodecs.floatpred_encode(blocks, axis=-2),
}
TYPES = [
    *((dtype, predictor) for dtype in ("u1", "i2", "u4", "i8") for predictor in (1, 2)),
    *((dtype, predictor) for dtype in ("f4", "f8") for predictor in (1, 2, 3)),
    *((dtype, 1) for dtype in ("?", "c8", "c16")),
]


def laid_out(name, image, shape, fill, predictor):
    backend = dispatch.get_backend(name)
    with backend.active():
        wider = backend.upload(np.pad(image, ((0, 0), (1, 0), (3, 2))))
        blocks = backend.empty(shape, image.dtype)
        lay_out(backend, wider[:, 1:, 3:-2], blocks, fill, predictor)
        return backend.download(blocks)


@pytest.mark.parametrize("samples", [1, 3])
@pytest.mark.parametrize(("dtype", "predictor"), TYPES)
def test_blocks_against_imagecodecs(backend, dtype, predictor, samples):
    image = np.random.default_rng(0).uniform(0, 250, (3, 21, 150)).astype(dtype)
    image = image * (1 + 2j) if image.dtype.kind == "c" else image
    padded = np.pad(image, ((0, 0), (0, 11), (0, 10)), constant_values=1)
    blocks = padded.reshape(-1, samples, 2, 16, 2, 80).transpose(0, 2, 4, 3, 5, 1).copy()
    actual = laid_out(backend, image, blocks.shape, 1, predictor)
    assert actual.tobytes() == PREDICTORS[predictor](blocks).tobytes()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_nan_has_the_same_bits_and_infinities_stay(backend, dtype):
    image = np.array([np.nan, -np.nan, np.nan, np.inf, -np.inf], dtype)
    image.view(f"u{image.itemsize}")[2] += 1
    expected = np.full((16, 16), np.nan, dtype)
    expected[0, 3:5] = np.inf, -np.inf
    actual = laid_out(backend, image[None, None], (1, 1, 1, 16, 16, 1), -np.nan, 1)
    assert actual.tobytes() == expected.tobytes()


COG = {"cog": True, "creation_options": {"BLOCKSIZE": 128}}


@pytest.mark.parametrize("kind", ["nan", "nodata", "mask", "alpha"])
@pytest.mark.parametrize("step", ["box", "maximum"], ids=["means", "picks"])
def test_a_cog_is_the_same_on_every_backend(tmp_path, cupy, kind, step):
    keywords = write_with_gaps(path := tmp_path / "a.tif", kind, (35, 259)) | COG
    pipeline = gf.Pipeline().then(step, 1)
    expected = filtered(path, pipeline, tmp_path / "numpy.tif", backend="numpy", **keywords)
    for name in ("cpu", "cuda"):
        output = filtered(path, pipeline, backend=name, tile=128, force=True, **keywords)
        assert_same_images(output, expected, atol=kind != "nan" and step == "box")


@pytest.mark.parametrize(
    ("pipeline", "dtype"),
    [(gf.Pipeline().then(gf.gradient), None), (gf.Pipeline().then(gf.maximum, 1), bool)],
    ids=["gradient", "booleans"],
)
def test_several_results_and_booleans_are_finished_on_the_gpu(tmp_path, cupy, pipeline, dtype):
    image = np.where(gaps((30, 140)), np.nan, pixels((2, 30, 140)) % 3).astype(np.float32)
    path = write(tmp_path / "a.tif", image)
    expected = filtered(path, pipeline, tmp_path / "cpu.tif", dtype=dtype, backend="cpu", **COG)
    assert_same_images(filtered(path, pipeline, dtype=dtype, backend="cuda", **COG), expected, 1e-5)


@pytest.mark.usefixtures("virtual_gpus")
@pytest.mark.parametrize(
    "dtype", ["u2", *(pytest.param(it, marks=pytest.mark.slow) for it in "fd")]
)
def test_specialised_instances(tmp_path, monkeypatch, dtype):
    path = write(tmp_path / "a.tif", np.where(gaps((71, 267)), 0, pixels((1, 71, 267))), nodata=0)
    expected = filtered(path, COPY, tmp_path / "cpu.tif", dtype=dtype, backend="cpu", **COG)
    monkeypatch.setattr(cuda_backend, "SPECIALISED_FROM", 0)
    with virtual_gpus() as machine:
        output = filtered(path, COPY, dtype=dtype, backend="cuda", **COG)
    assert [it.kernel for it in machine.launches if it.launch.kernel.local_bytes] == []
    assert_same_images(output, expected, atol=dtype == "u2")
