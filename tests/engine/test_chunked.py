"""Dask arrays and arrays on disk are filtered without holding them whole."""

import tracemalloc
import weakref

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from tests.support.cases import gappy_image, valid_image

NOISE = np.random.default_rng(0).random((900, 700), np.float32)


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_statistics_hold_few_chunks_at_once(scheduler):
    alive, counts = weakref.WeakValueDictionary(), []

    def read(block_id=None):
        chunk = np.random.default_rng(block_id).random((8, 8), np.float32)
        alive[id(chunk)] = chunk
        counts.append(len(alive))
        return chunk

    image = da.map_blocks(read, chunks=((8,) * 10,) * 2, meta=np.empty((0, 0), np.float32))
    assert gf.stretch(image).max().compute(scheduler=scheduler, num_workers=8) == 255
    assert max(counts) < 25


def test_the_graph_grows_in_proportion_to_chunks_and_slowly_with_calls():
    def tasks(side, calls):
        image = da.zeros((8 * side, 8 * side), chunks=8, dtype=np.float32)
        for _ in range(calls):
            image = gf.stretch(gf.box(image, 3))
        return len(image.dask)

    assert tasks(12, 1) < 5 * tasks(6, 1)
    assert tasks(2, 8) < 5 * tasks(2, 4)


def test_statistics_of_a_graph_with_every_kind_of_layer():
    values = gappy_image()
    halves = [
        da.from_delayed(dask.delayed(np.copy)(values[:1]), (1, 43, 75), values.dtype),
        da.from_array(values[1:], 20).persist(),
    ]
    image = da.concatenate(halves).rechunk((1, 25, 40))
    image = image.map_overlap(np.negative, depth=(0, 2, 2), boundary="none") - da.nanmean(image)
    image = image.map_blocks(np.add, dask.delayed(float)(3), dtype=image.dtype)[:, ::-1]
    expected = gf.stretch(gf.equalize(image.compute()))
    assert_allclose(gf.stretch(gf.equalize(image)).compute(), expected, atol=1e-3)


def test_statistics_between_steps_that_reach_along_the_batch():
    values = valid_image((5, 9, 8))
    across = {"size": 3, "axes": (0, 1, 2), "mode": "wrap"}
    pipeline = gf.Pipeline().then(gf.box, **across).then(gf.stretch).then(gf.box, **across)
    pipeline = pipeline.then(gf.stretch, axes=(0, 1))
    chunked = da.from_array(values, ((2, 0, 1, 2), 5, 4))
    assert_allclose(pipeline(chunked).compute(), pipeline(values), atol=1e-2)


def test_chunks_that_do_not_fit_the_declared_type():
    values = np.array([[0.5, -9999.9, 2.5]], np.float32)
    as_integers = da.from_array(values).map_blocks(np.copy, dtype=np.int16)
    assert_array_equal(gf.box(as_integers, 1).compute(), values)
    with pytest.raises(TypeError, match="declared as int16, but a chunk holds float32"):
        gf.median(as_integers, 1).compute()
    as_doubles = da.from_array(values).map_blocks(np.copy, dtype=np.float64)
    stretched = gf.stretch(as_doubles, nodata=-9999.9).compute()
    assert_array_equal(stretched, [[0, np.nan, 255]])


def test_chunks_on_a_gpu_stay_there(cupy):
    image = gappy_image((1, 13, 18))
    chunked = da.from_array(image, (1, 7, -1)).map_blocks(
        cupy.asarray, meta=cupy.empty((0, 0, 0), "f4")
    )
    result = gf.box(chunked, 3).compute(scheduler="synchronous")
    assert_allclose(result.get(), gf.box(image, 3, backend="numpy"), rtol=1e-5)


@pytest.fixture(params=["memmap", "hdf5", "zarr"])
def open_array(request, tmp_path):
    """A function that opens an array on disk by its name, and first makes it if given a shape."""
    with h5py.File(tmp_path / "all.h5", "w") as file:

        def open_array(name, shape=None):
            made = {"shape": shape, "dtype": np.float32} if shape else {}
            chunks = shape and {
                "chunks": (1, min(shape[-2], 512), min(shape[-1], 512))[-len(shape) :]
            }
            if request.param == "hdf5":
                return file.create_dataset(name, **made, **chunks) if shape else file[name]
            if request.param == "zarr":
                return zarr.open_array(tmp_path / name, mode="a", **made, **chunks or {})
            return np.lib.format.open_memmap(tmp_path / name, "w+" if shape else "r+", **made)

        yield open_array


@pytest.mark.parametrize(
    "open_array",
    ["memmap", *(pytest.param(it, marks=pytest.mark.slow) for it in ("hdf5", "zarr"))],
    indirect=True,
)
def test_only_windows_are_in_memory(open_array):
    image, out = (open_array(name, (4, 2048, 1024)) for name in "ab")
    image[3, :900, :700] = NOISE
    pipeline = gf.Pipeline().then(gf.box, 3).then(gf.stretch)
    tracemalloc.start()
    try:
        assert pipeline(image, out=out) is out
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.4 * 4 * image.size
    assert_allclose(out[3], pipeline(np.array(image[3])), atol=1e-3)


def test_out_may_be_the_input_opened_once_more(open_array):
    open_array("a", NOISE.shape)[...] = NOISE
    gf.median(open_array("a"), 3, mode="wrap", out=open_array("a"))
    assert_array_equal(open_array("a")[...], ndimage.median_filter(NOISE, 3, mode="wrap"))


def test_a_failure_leaves_an_input_that_is_also_out_as_it_was(tmp_path):
    values = (NOISE * 200).astype(np.uint8)
    stored = np.memmap(tmp_path / "a", np.uint8, "w+", shape=values.shape)
    stored[...] = values
    dy = np.zeros(values.shape)
    dy[-1, -1] = np.nan
    with pytest.raises(ValueError, match="give out_nodata"):
        gf.warp(stored, dy, 1, max_shift=1, out=stored)
    assert_array_equal(stored, values)


def test_an_argument_on_disk_beside_a_dask_array(open_array):
    flat = open_array("flat", (43, 75))
    flat[...] = valid_image()[0]
    result = gf.flat_field(da.from_array(gappy_image(), 30), flat).compute()
    assert_allclose(result, gf.flat_field(gappy_image(), valid_image()[0]), rtol=1e-5)


def test_an_out_that_was_opened_to_read_is_refused(tmp_path):
    zarr.create_array(tmp_path / "a", data=valid_image())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = valid_image()
    with h5py.File(tmp_path / "a.h5") as file:
        for out in file["a"], zarr.open_array(tmp_path / "a", mode="r"):
            with pytest.raises(ValueError, match="out is read-only"):
                gf.box(valid_image(), 3, out=out)


def test_an_array_on_disk_goes_through_a_gpu(machine, open_array):
    image = open_array("a", (13, 18))
    image[...] = NOISE[:13, :18]
    result = gf.box(image, 3, backend="cuda")
    assert machine.launches
    assert_allclose(result, ndimage.uniform_filter(NOISE[:13, :18], 3), rtol=1e-5)
