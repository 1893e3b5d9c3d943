"""The rules that every operator obeys, on every backend."""

import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import gpufilt as gf
from gpufilt.core.synthetic import synthetic_gaps
from gpufilt.engine.step import class_count, reach_of
from tests.support import rasters
from tests.support.cases import (
    CASES,
    SHAPE,
    cuda_is_slow,
    every_case,
    every_operator,
    further_cases_are_slow,
    gappy_image,
    valid_image,
)

MISSING = synthetic_gaps(SHAPE)
SMALL = (2, 13, 18)
MOVING = {name: case for name, case in CASES.items() if case.operation.nodata_effect == "moved"}


def borders(case):
    modes = case.operation.modes
    constants = [{"mode": "constant", "cval": cval} for cval in (90, np.nan)]
    return [{"mode": mode} for mode in modes if mode != "constant"] + constants * (
        "constant" in modes
    )


def as_floats(results):
    return [np.ma.filled(np.ma.asarray(result, float), np.nan) for result in results]


@every_case
@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
def test_backends_agree(case, backend):
    for image in valid_image(), gappy_image(), gappy_image(dtype=np.float64):
        case.assert_agree(case(image), case(image, backend="numpy"))


@every_case
@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
def test_backends_agree_at_every_border(case, backend):
    image = valid_image(SMALL)
    image[0, 0, 3] = np.nan
    for border in borders(case):
        case.assert_agree(case(image, **border), case(image, **border, backend="numpy"))


@every_operator
@cuda_is_slow
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 9), (2, 9, 1), (1, 2, 3)])
def test_tiny_images(case, backend, shape):
    """The input sets the scale here, since a derivative may be zero everywhere."""
    image = valid_image(case.usable(shape), np.float64)
    for border in borders(case):
        results = case(image, **border)
        for actual in results:
            assert not np.isinf(actual).any()
            assert not np.isnan(actual).any() or case.operation.nodata_effect in ("moved", "added")
        if backend == "numpy" or case.example.outliers:
            continue
        pairs = zip(results, case(image, **border, backend="numpy"), strict=True)
        for (actual, expected), result in zip(pairs, case.operation.results, strict=True):
            if result.kind != "angle":
                np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-3)


@every_operator
@pytest.mark.parametrize("shape", [(0, 5, 6), (2, 0, 6)])
def test_empty_images(case, shape):
    if case.operation.bands == "pooled" and not shape[0]:
        with pytest.raises(ValueError, match="has no bands to pool"):
            case(np.zeros(shape, np.float32))
        return
    assert all(result.size == 0 for result in case(np.zeros(shape, np.float32)))


@every_case
def test_missing_stays_missing_and_valid_stays_valid(case, backend):
    if case.operation.nodata_effect == "moved":
        pytest.skip("test_moved_pixels_are_missing_where_the_gaps_land checks it")
    everywhere = MISSING.all(axis=0) if case.operation.bands == "pooled" else MISSING
    somewhere = MISSING.any(axis=0) if case.operation.bands == "pooled" else MISSING
    for result in case(gappy_image()):
        assert not np.isinf(result).any()
        if case.operation.nodata_effect in ("kept", "joined", "added"):
            assert np.isnan(result[everywhere]).all()
        if case.operation.nodata_effect in ("kept", "joined", "filled"):
            assert not np.isnan(result[~somewhere]).any()


@pytest.mark.parametrize("case", MOVING.values(), ids=MOVING)
def test_moved_pixels_are_missing_where_the_gaps_land(case, backend):
    """The same call on an image of the gaps, by the nearest pixel, shows where they land."""
    (landed,) = case(MISSING.astype(np.float32), interpolation="nearest")
    (result,) = case(gappy_image())
    assert (landed == 1).any()
    assert_array_equal(np.isnan(result), landed != 0)


@every_operator
@cuda_is_slow
def test_nothing_but_missing_pixels(case, backend):
    assert all(np.isnan(result).all() for result in case(np.full(SMALL, np.nan, np.float32)))


@every_case
@cuda_is_slow
def test_what_lies_under_a_missing_pixel_does_not_matter(case, backend):
    image = valid_image()
    expected = case(np.where(MISSING, np.nan, image))
    floats = {"dtype": np.float32}
    for actual in (
        case(np.where(MISSING, -np.inf, image)),
        case(np.where(MISSING, np.float32(-3e30), image), nodata=-3e30),
        case(np.where(MISSING, 60000, image).astype(np.uint16), nodata=60000, **floats),
        as_floats(case(np.ma.array(image.astype(np.uint8), mask=MISSING), **floats)),
    ):
        case.assert_agree(actual, expected)


@every_case
@cuda_is_slow
def test_a_constant_with_gaps_gives_what_the_constant_gives(case, backend):
    constant = np.full(SHAPE, 100, np.float32)
    pairs = zip(case(np.where(MISSING, np.nan, constant)), case(constant), strict=True)
    for (actual, expected), result in zip(pairs, case.operation.results, strict=True):
        if result.kind != "angle":  # a constant has no direction
            both = ~np.isnan(actual) & ~np.isnan(expected)
            assert both.any() or case.operation.nodata_effect == "added"
            np.testing.assert_allclose(actual[both], expected[both], rtol=1e-5, atol=1e-3)


@every_case
@cuda_is_slow
def test_gaps_change_nothing_beyond_reach(case, backend):
    reach = reach_of((case.step,), 3)[-1].halo
    float32 = np.dtype(np.float32)
    if reach > 200 or case.operation.reduction(float32, float32):
        pytest.skip("it depends on the whole image")
    image = valid_image((2, 12, reach + 40))
    gappy = image.copy()
    gappy[:, 3:6, 2:4] = np.nan
    far = np.s_[..., 4 + reach :]
    case.assert_agree([r[far] for r in case(gappy)], [r[far] for r in case(image)])


@every_operator
@pytest.mark.parametrize("stored", ["u1", "i2", "u4", "i8", "f2", "f4", "f8"])
@cuda_is_slow
def test_types(case, backend, stored):
    natural = np.float64 if stored in ("u4", "i8", "f8") else np.float32
    keeps_type = case.operation.keeps_type and stored[0] != "f"
    image = valid_image(SMALL, stored)
    results = case(image)
    assert {result.dtype for result in results} == {np.dtype(stored if keeps_type else natural)}
    expected = case(image.astype(natural))
    case.assert_agree(case(image, dtype=natural) if keeps_type else results, expected)


@every_operator
@pytest.mark.parametrize(("dtype", "nodata"), [(np.uint8, 0), (np.int16, 100)])
def test_integer_results_are_rounded_saturated_and_clear_of_nodata(case, backend, dtype, nodata):
    image = gappy_image()
    if nodata < class_count((case.step,)):
        with pytest.raises(ValueError, match="out_nodata=0 is one of the result's classes"):
            case(image, dtype=dtype, out_nodata=nodata)
        nodata = 200
    for actual, exact in zip(case(image, dtype=dtype, out_nodata=nodata), case(image), strict=True):
        assert actual.dtype == dtype
        assert_array_equal(actual == nodata, np.isnan(exact))
        clipped = np.clip(exact, np.iinfo(dtype).min, np.iinfo(dtype).max)
        allowed = np.where(abs(clipped - nodata) < 1, 1, 0.501)
        assert not (abs(actual - clipped) > allowed).any()


@every_operator
@cuda_is_slow
def test_any_memory_layout(case, backend):
    image = gappy_image(SMALL)
    read_only = image.copy()
    read_only.flags.writeable = False
    unaligned = np.empty(image.nbytes + 1, np.uint8)[1:].view(np.float32).reshape(SMALL)
    unaligned[...] = image
    expected = case(image)
    for same in (
        np.asfortranarray(image),
        image[::-1, ::-1, ::-1].copy()[::-1, ::-1, ::-1],
        np.repeat(image, 3, axis=2)[..., ::3],
        image.astype(">f4"),
        read_only,
        unaligned,
    ):
        case.assert_agree(case(same), expected)
    broadcast = np.broadcast_to(image[:1], SMALL)
    case.assert_agree(case(broadcast), case(broadcast.copy()))


@every_operator
@cuda_is_slow
def test_colours_last(case, backend):
    image, keywords = gappy_image(SMALL), case.keywords(SMALL)
    keywords["axes"] = tuple((axis % 3 - 1) % 3 for axis in keywords["axes"])
    for name in case.operation.aux_inputs.keys() & keywords.keys():
        if np.ndim(keywords[name]) == 3:
            keywords[name] = np.moveaxis(keywords[name], 0, -1)
    results = case.operator.function(np.moveaxis(image, 0, -1).copy(), **keywords)
    results = results if isinstance(results, tuple) else [results]
    case.assert_agree([np.moveaxis(r, -1, 0) if r.ndim == 3 else r for r in results], case(image))


@every_operator
@cuda_is_slow
def test_bands_are_filtered_apart(case, backend):
    if case.operation.bands != "apart" or len(case.step.axes) > 2:
        pytest.skip("it is meant to mix bands")
    image = gappy_image(SMALL)
    other = image.copy()
    other[0] = 1000 - 3 * image[0, ::-1]
    case.assert_agree([r[1] for r in case(other)], [r[1] for r in case(image)])


@every_operator
def test_out_is_filled_and_may_be_the_input(case, backend):
    image = gappy_image(SMALL)
    expected = case(image)
    outs = [np.empty((*r.shape[:-1], 2 * r.shape[-1]), np.float32)[..., ::-2] for r in expected]
    outs[0] = image if outs[0].shape == SMALL else image[0]
    results = case(image, out=outs[0] if len(outs) == 1 else tuple(outs))
    assert all(result is out for result, out in zip(results, outs, strict=True))
    case.assert_agree(results, expected)


@every_operator
@cuda_is_slow
def test_the_input_is_left_alone(case, backend):
    image = gappy_image(SMALL)
    case(image)
    assert_array_equal(image, gappy_image(SMALL))


@every_operator
@cuda_is_slow
def test_complex_input(case, backend):
    real, imaginary = gappy_image(SMALL), valid_image(SMALL)[..., ::-1]
    image = (real + 1j * imaginary).astype(np.complex64)
    if not case.operation.is_linear:
        with pytest.raises(TypeError, match="only linear operators take complex"):
            case(image)
        return
    results = case(image)
    assert all(result.dtype == np.complex64 for result in results)
    case.assert_agree([r.real for r in results], case(real))
    case.assert_agree([r.imag for r in results], case(imaginary + 0 * real))


@every_operator
def test_a_device_array_stays_on_its_device(case, cupy):
    image = gappy_image(SMALL)
    results = case(cupy.asarray(image))
    assert all(isinstance(result, cupy.ndarray) for result in results)
    case.assert_agree([result.get() for result in results], case(image, backend="numpy"))


@every_case
def test_a_gpu_does_the_work_without_being_waited_for(case, virtual_gpus):
    with virtual_gpus(devices=2) as machine:
        import cupy

        with cupy.cuda.Device(1):
            image, stream = cupy.asarray(gappy_image(SMALL)), cupy.cuda.Stream()
            with gf.use_backend("cuda"), stream:
                machine.launches.clear(), machine.copies.clear()
                waits = machine.waits
                case(image)
    assert {(launch.device, launch.stream) for launch in machine.launches} == {(1, stream.ptr)}
    float32 = np.dtype(np.float32)
    # Unless an operation maps batches, its statistics come to the host.
    if case.operation.maps_batches or not case.operation.reduction(float32, float32):
        # A call waits once if holes or outliers decide on its further launches.
        after_a_look = "fft_survey", "join_terms", "plane_join", "inpaint_map", "median_by_merging"
        looks = any(launch.kernel.startswith(after_a_look) for launch in machine.launches)
        assert looks or machine.waits == waits
        assert [copy.direction for copy in machine.copies].count("to host") == looks


@every_operator
def test_labelled_arrays(case):
    values = np.where(MISSING, 0, valid_image(dtype=np.uint8))
    coordinates = {"band": [4, 8], "x": 10.0 * np.arange(SHAPE[2])}
    image = xr.DataArray(values, coordinates, ("band", "y", "x"), attrs={"_FillValue": 0, "a": 1})
    results = case(image, dtype=np.float32)
    for result in results:
        assert result.x.equals(image.x)
        assert result.attrs["a"] == 1
        assert np.isnan(result.attrs["_FillValue"])
    case.assert_agree(results, case(values, nodata=0, dtype=np.float32))


@further_cases_are_slow
def test_chunked_equals_whole_at_every_border(case):
    reach = min(reach_of((case.step,), 3)[-1].halo, 100)
    image = gappy_image((2, 24, 2 * reach + 40))
    chunked = da.from_array(image, chunks=(1, (2, 13, 9), (3, reach + 20, 1, reach + 16)))
    for border in borders(case):
        results = da.compute(*case(chunked, **border), scheduler="synchronous")
        case.assert_agree(results, case(image, **border))


@further_cases_are_slow
def test_tiled_equals_whole_at_every_border(case, tmp_path):
    reach = min(reach_of((case.step,), 3)[-1].halo, 100)
    image = gappy_image((2, 40, 2 * reach + 40))
    path = rasters.write(tmp_path / "scene.tif", image)
    for border in borders(case):
        keywords = case.keywords(image.shape) | border
        pipeline = gf.Pipeline().then(case.operator.function, **keywords)
        stacked = rasters.read(rasters.filtered(path, pipeline, tile=reach + 16, overwrite=True))
        expected = case(image, **border)
        case.assert_agree(stacked.reshape(len(expected), *expected[0].shape), expected)


@every_operator
def test_as_a_step_of_a_pickled_pipeline(case):
    image = gappy_image()
    pipeline = gf.Pipeline().then(gf.box, 2).then(case.operator.function, **case.keywords())
    expected = case(gf.box(image, 2))
    results = pickle.loads(pickle.dumps(pipeline))(image)
    case.assert_agree(results if len(expected) > 1 else [results], expected)
    if len(expected) > 1:
        assert results._fields == tuple(result.name for result in case.operation.results)
        last = pipeline.select(results._fields[-1]).then(gf.box, 1)(image)
        assert_array_equal(last, results[-1])


@every_operator
def test_bad_common_arguments_are_named(case):
    image = valid_image(SMALL)
    no_value_for_nodata = {"nodata": -9999, "dtype": np.uint8}, "give out_nodata"
    if class_count((case.step,)):  # classes take the type's largest value, unless told otherwise
        no_value_for_nodata = {"out_nodata": 0, "dtype": np.uint8}, "one of the result's classes"
    for keywords, message in (
        ({"mode": "edge"}, "mode='edge' is not one of 'reflect'"),
        ({"backend": "opencl"}, "backend='opencl' is not one of"),
        no_value_for_nodata,
        ({"out_nodata": 0.5, "dtype": np.int16}, "out_nodata=0.5 does not fit"),
    ):
        with pytest.raises(ValueError, match=message):
            case(image, **keywords)
