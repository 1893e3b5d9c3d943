"""Arrays that are on a GPU already: CuPy's, and those of libraries with streams of their own."""

import gc
import time
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import gpufilt as gf
from tests.support.cases import valid_image

cupy = pytest.importorskip("cupy")

IMAGE = valid_image((1, 100, 140))[0]
SMOOTHED = ndimage.uniform_filter(IMAGE, 5)


@pytest.fixture
def library(machine):
    """A library that uses DLPack as PyTorch does, and works in a stream of its own."""

    class Tensor:
        stream = cupy.cuda.Stream(non_blocking=True)

        def __init__(self, array):
            self.array, self.shape = array, array.shape
            self.__dlpack_device__ = array.__dlpack_device__

        def __dlpack__(self, **keywords):
            with self.stream:
                return self.array.__dlpack__(**keywords)

        def __array_namespace__(self):
            return Tensor

        @classmethod
        def from_dlpack(cls, array):
            return cls(cupy.from_dlpack(array.__dlpack__(stream=cls.stream.ptr)))

        @classmethod
        def of(cls, values):
            with cls.stream:
                return cls(cupy.asarray(values))

        def values(self):
            return self.array.get(stream=self.stream)

        def clear(self):
            self.array.data.memset_async(0, self.array.nbytes, self.stream)

    return Tensor


def test_a_tensor_is_filtered_where_it_is_with_no_wait_and_no_copy(library, machine):
    tensor = library.of(IMAGE)
    assert "cuda" in gf.available_backends()
    waits, copies = machine.waits, len(machine.copies)
    result = gf.box(tensor, 5)
    assert (machine.waits, len(machine.copies)) == (waits, copies)
    assert_allclose(result.values(), SMOOTHED, rtol=1e-5)


def test_a_tensor_on_another_gpu_stays_there(virtual_gpus):
    class Tensor:
        def __init__(self, array):
            self.array = array
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

        def __array_namespace__(self):
            return type("Library", (), {"from_dlpack": Tensor})

    with virtual_gpus(devices=2):
        with cupy.cuda.Device(1):
            tensor = Tensor(cupy.asarray(IMAGE))
        result = gf.box(tensor, 5).array
        assert result.device.id == 1
        assert_allclose(result.get(), SMOOTHED, rtol=1e-5)


@pytest.mark.parametrize("image_is_foreign", [True, False])
def test_a_foreign_out_is_written_before_its_library_reads_it(library, image_is_foreign):
    image, out = (library.of if image_is_foreign else cupy.asarray)(IMAGE), library.of(0 * IMAGE)
    assert gf.box(image, 5, out=out) is out
    assert_allclose(out.values(), SMOOTHED, rtol=1e-5)


def test_an_out_whose_library_cannot_be_found_is_waited_for(library):
    del library.__array_namespace__
    gf.box(cupy.asarray(IMAGE), 5, out=(out := library.of(0 * IMAGE)))
    assert_allclose(out.values(), SMOOTHED, rtol=1e-5)


def test_a_foreign_argument_is_read_before_its_library_overwrites_it(library):
    shift = library.of(np.ones_like(IMAGE))
    result = gf.warp(cupy.asarray(IMAGE), shift, 0)
    shift.clear()
    assert_allclose(result.get(), gf.warp(IMAGE, 1, 0), rtol=1e-5)


def test_a_mask_may_be_a_tensor(library):
    mask = library.of(np.full((5, 5), 1 / 25))
    assert_allclose(gf.correlate(library.of(IMAGE), mask).values(), SMOOTHED, rtol=1e-5)


def test_a_temporary_lives_until_it_has_been_read_and_no_longer(library):
    maker = cupy.cuda.Stream(non_blocking=True)
    with maker:
        tensor = library(cupy.asarray(IMAGE, blocking=True))
    reference, result = weakref.ref(tensor), gf.box(tensor, 5)
    del tensor
    gc.collect()
    with maker:  # its pool would hand out the same memory
        cupy.zeros_like(IMAGE)
    assert_allclose(result.values(), SMOOTHED, rtol=1e-5)
    cupy.cuda.runtime.deviceSynchronize()
    for _ in range(6000):
        if reference() is None:
            break
        time.sleep(0.01)
    assert reference() is None


@pytest.mark.replays
@pytest.mark.parametrize("kind", ["views", "imported views", "tensors"])
@pytest.mark.parametrize("rows", [0, 1, 30])
def test_out_may_overlap_the_image(library, kind, rows):
    wrap = {"views": lambda a: a, "imported views": cupy.from_dlpack, "tensors": library}[kind]
    blur, height = gf.Pipeline().then(gf.box, 5), len(IMAGE)
    with library.stream:
        blur(wrap(cupy.asarray(IMAGE)), out=wrap(cupy.asarray(IMAGE)))  # a call to replay
        memory = cupy.asarray(np.pad(IMAGE, ((rows, 0), (0, 0))))
        blur(wrap(memory[rows:]), out=wrap(memory[:height]))
        assert_allclose(memory[:height].get(), SMOOTHED, rtol=1e-5)


def test_out_may_overlap_an_argument_backwards(machine):
    shift = cupy.asarray(np.full(IMAGE.shape, 2, np.float32))
    result = gf.warp(cupy.asarray(IMAGE), cupy.from_dlpack(shift[1:])[:1], 0, out=shift[::-1])
    assert_allclose(result.get(), gf.warp(IMAGE, 2, 0), rtol=1e-5)


@pytest.mark.replays
def test_a_replay_in_another_stream_waits_for_no_table(machine):
    image, median = cupy.asarray(IMAGE, blocking=True), gf.Pipeline().then(gf.median, 11)
    for stream in [cupy.cuda.Stream(non_blocking=True) for _ in range(2)]:
        with stream:
            result = median(image)
    assert_allclose(result.get(stream=stream), ndimage.median_filter(IMAGE, 11))


@pytest.mark.parametrize(
    ("shape", "step"), [((140, 140), 1 << 26), ((2, 3, 20, 20), 1 << 31)], ids=["rows", "planes"]
)
@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_offsets_beyond_32_bits(virtual_gpus, shape, step, dtype):
    """The rows of one inner tile, and the tiles of one image, lie gigabytes apart."""
    values = np.resize(IMAGE, shape).astype(dtype)
    with virtual_gpus(memory=32 << 30):
        strides = step, *values.strides[1:]
        image, out = (
            cupy.ndarray(shape, dtype, cupy.cuda.alloc(len(values) * step), strides)
            for _ in range(2)
        )
        for line, on_device in zip(values, image, strict=True):
            on_device.set(line)
        gf.box(image, 5, out=out)
        actual = [on_device.get() for on_device in out]
    expected = ndimage.uniform_filter(1.0 * values, 5, axes=(-2, -1))
    assert_allclose(actual, expected, atol=0.501 if dtype == np.uint8 else 1e-3)


def test_a_window_that_ends_just_beyond_the_image(machine):
    """Some inner tile's halo sticks out by one pixel, since the sides of tiles divide 192."""
    values = valid_image((1, 193, 193))[0]
    for height, width in (193, 193), (192, 193), (193, 192):
        image = values[:height, :width]
        assert_allclose(
            gf.box(cupy.asarray(image), 5).get(), ndimage.uniform_filter(image, 5), 1e-5
        )
