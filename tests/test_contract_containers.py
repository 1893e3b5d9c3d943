"""Every operator gives the same result however its image and its further images are held."""

import copy

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import gpufilt as gf
from gpufilt.core.synthetic import synthetic_gaps
from gpufilt.engine.chunked import on_disk
from gpufilt.engine.operation import offset_gain
from tests.support.cases import CASES, every_operator, gappy_image, valid_image

SHAPE = (2, 13, 18)
DIMS = ("band", "y", "x")
COORDINATES = {"band": [1, 2], "y": 5e6 - 10.0 * np.arange(13), "x": 3e5 + 10.0 * np.arange(18)}
MISSING = synthetic_gaps(SHAPE)
FLOAT32 = np.dtype(np.float32)


def cases(is_wanted):
    """Parametrise over the first example of each operator that is of the wanted kind."""
    chosen = {case.operator.name: case for case in reversed(CASES.values()) if is_wanted(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def labelled(values, **attrs):
    dims = DIMS[-values.ndim :]
    return xr.DataArray(values, {dim: COORDINATES[dim] for dim in dims}, dims, attrs=attrs)


def further_images(case, hold):
    """Return all the arguments that are images, each in the container that `hold` makes of it."""
    given = case.keywords(SHAPE)
    images = {}
    for name in case.operator.images:
        value = given.get(name)
        if isinstance(value, tuple):
            images[name] = tuple(map(hold, value))
        else:
            images[name] = hold(value if np.ndim(value) else valid_image(SHAPE)[1] / 100)
    return images


def call(case, image, **keywords):
    """Call with the example's arguments for `SHAPE`, and with no `axes` unless it needs them."""
    own = case.example.keywords(case.operator, SHAPE)
    if "axes" in own:
        own["axes"] = tuple(DIMS[axis] for axis in own["axes"])
    return as_tuple(case.operator.function(image, **own | keywords))


def as_tuple(results):
    return results if isinstance(results, tuple) else (results,)


def in_order(results):
    return [result.transpose(*DIMS, missing_dims="ignore") for result in results]


def given_as(results):
    return results[0] if len(results) == 1 else tuple(results)


@every_operator
@pytest.mark.parametrize("dims", [("y", "x", "band"), ("x", "band", "y")])
def test_dimensions_are_found_in_any_order(case, dims):
    image = gappy_image(SHAPE)
    results = call(case, labelled(image).transpose(*dims), **further_images(case, labelled))
    assert all(result.dims == tuple(d for d in dims if d in result.dims) for result in results)
    case.assert_agree(in_order(results), case(image, **further_images(case, np.asarray)))


@cases(lambda case: case.operator.images)
def test_further_images_are_aligned_or_refused(case):
    image = labelled(gappy_image(SHAPE))
    expected = call(case, image, **further_images(case, np.asarray))
    for change in (
        lambda other: other.T,
        lambda other: other.sortby("y"),
        lambda other: other.roll(x=5, roll_coords=True),
        lambda other: other.reindex(x=3e5 + 10.0 * np.arange(-2, 21), fill_value=0),
        lambda other: other.assign_coords(x=other.x + 1e-7),
        lambda other: other.rename(y="lat", x="lon").T,
    ):
        others = further_images(case, lambda values, change=change: change(labelled(values)))
        case.assert_agree(call(case, image, **others), expected)
    shifted = further_images(case, lambda values: labelled(values).assign_coords(x=image.x + 5))
    with pytest.raises(ValueError, match="differ in their coordinate 'x'"):
        call(case, image, **shifted)


@cases(lambda case: case.operator.images)
def test_missing_pixels_of_further_images_count_in_any_container(case):
    def marked(values, value):
        return np.where(MISSING[0], value, values.astype(float))

    image = valid_image(SHAPE)
    expected = case(image, **further_images(case, lambda values: marked(values, np.nan)))
    for hold in (
        lambda values: labelled(marked(values, -99), _FillValue=-999, missing_value=-99),
        lambda values: labelled(marked(values, 9e3), valid_max=8e3),
        lambda values: list(np.ma.masked_equal(marked(values, -99), -99)),
        lambda values: da.ma.masked_equal(da.from_array(marked(values, -99)), -99),
    ):
        case.assert_agree(case(image, **further_images(case, hold)), expected)


@every_operator
def test_every_fill_value_and_the_valid_range_count(case):
    values = valid_image(SHAPE, np.int16)
    flags = np.resize(np.int16([-999, -99, -9, 32000, -50]), SHAPE)
    attrs = {"_FillValue": -999, "missing_value": [-99, -9], "valid_range": [-20, 16000]}
    results = call(case, labelled(np.where(MISSING, flags, values), **attrs), dtype=FLOAT32)
    case.assert_agree(results, case(np.where(MISSING, np.nan, values).astype(FLOAT32)))
    assert not any("valid_range" in result.attrs for result in results)


@every_operator
def test_scales_offsets_and_units_follow_the_result(case):
    image = labelled(valid_image(SHAPE), scales=(0.1, 0.1), offsets=(5, 5), units="m")
    for result, declared in zip(call(case, image), case.operation.results, strict=True):
        if (gain := offset_gain([declared])) is not None:
            assert result.attrs == {"scales": (0.1, 0.1), "offsets": (5 * gain,) * 2, "units": "m"}
        else:
            unit = "radian" if declared.kind == "angle" else declared.unit
            assert result.attrs == ({"units": unit} if unit else {})


@cases(lambda case: case.operator.name != "flat_field")  # its dark level is a stored value too
def test_a_result_with_its_offset_is_that_of_the_physical_values(case):
    stored = valid_image(SHAPE, np.float64)
    pairs = zip(call(case, labelled(stored, add_offset=50)), case(stored + 50), strict=True)
    for result, physical in pairs:
        if "add_offset" in result.attrs:
            np.testing.assert_allclose(result + result.add_offset, physical, atol=1e-3)


@every_operator
def test_out_is_written_by_its_labels_and_with_its_fill_value(case):
    image = labelled(gappy_image(SHAPE))
    expected = call(case, image)
    outs = [xr.zeros_like(it).sortby("y").T.assign_attrs(_FillValue=-9999) for it in expected]
    call(case, image, out=given_as(outs))
    assert not any(out.isnull().any() for out in outs)
    written = [out.where(out != -9999).sortby("y", ascending=False) for out in outs]
    case.assert_agree(in_order(written), expected)


@every_operator
def test_each_variable_of_a_dataset_is_filtered(case):
    first, second = labelled(gappy_image(SHAPE)), labelled(valid_image(SHAPE)[..., ::-1]).T
    dataset = xr.Dataset({"a": first, "b": second, "gain": ("band", [3, 4])}, attrs={"id": 7})
    others = further_images(case, labelled)
    datasets = further_images(case, lambda it: xr.Dataset(dict.fromkeys("ab", labelled(it))))
    results = call(case, dataset, **datasets)
    assert all(it.attrs == {"id": 7} and it.gain.identical(dataset.gain) for it in results)
    for name, image in ("a", first), ("b", second):
        case.assert_agree([it[name] for it in results], call(case, image, **others))


@every_operator
def test_masked_bands_keep_their_mask_and_fill_value(case):
    image = np.ma.masked_equal(np.where(MISSING, -9999, valid_image(SHAPE)), -9999)
    expected = case(image.filled(np.nan))
    chunked = da.from_array(image, chunks=(1, 7, -1), asarray=False)
    for results in (
        case(image),
        as_tuple(case.operator.function(list(image), **case.keywords(SHAPE))),
        dask.compute(*case(chunked), scheduler="synchronous"),
    ):
        assert {result.fill_value for result in results} == {-9999}
        case.assert_agree([result.filled(np.nan) for result in results], expected)


@every_operator
def test_equal_lazy_calls_have_equal_names(case):
    def names(image, **keywords):
        return {result.name for result in case(da.from_array(image, (1, 7, -1)), **keywords)}

    image = valid_image(SHAPE)
    first = names(image)
    case(image)  # whatever an operation remembers from running must not matter
    assert names(image) == first
    assert not first & (names(image + 1) | names(image, nodata=3) | names(image, dtype="f8"))


@every_operator
def test_one_date_reads_one_date(case):
    dates = set()

    def read(block, block_id=None):
        dates.add(block_id[0])
        return block

    stack = np.stack([valid_image(SHAPE), gappy_image(SHAPE), valid_image(SHAPE) / 2])
    chunked = da.from_array(stack, (1, -1, 7, -1))
    chunked = chunked.map_blocks(read, meta=chunked._meta)
    keywords = case.keywords(SHAPE)
    keywords["axes"] = tuple(axis % 3 + 1 for axis in keywords["axes"])
    results = as_tuple(case.operator.function(chunked, **keywords))
    second = dask.compute(*(result[1] for result in results), scheduler="synchronous")
    assert dates == {1}
    case.assert_agree(second, case(stack[1]))


@every_operator
@pytest.mark.parametrize(
    ("real", "declared"), [("u2", "f4"), pytest.param("f8", "u1", marks=pytest.mark.slow)]
)
def test_chunks_of_another_type_than_declared(case, real, declared):
    chunked = da.from_array(valid_image(SHAPE, real)).map_blocks(np.copy, dtype=declared)
    lazy = case(chunked)
    results = dask.compute(*lazy, scheduler="synchronous")
    assert [it.dtype for it in results] == [it.dtype for it in lazy]
    case.assert_agree(results, case(valid_image(SHAPE, declared)))


@every_operator
def test_an_empty_lazy_image(case):
    empty = np.zeros((2, 0, 6), np.float32)
    results = dask.compute(*case(da.from_array(empty, (1, 1, 3))), scheduler="synchronous")
    assert [(it.shape, it.dtype) for it in results] == [(it.shape, it.dtype) for it in case(empty)]


@pytest.fixture(
    params=["hdf5", *(pytest.param(it, marks=pytest.mark.slow) for it in ("memmap", "zarr"))]
)
def store(request, tmp_path):
    """A function that puts an array on disk."""
    paths = (tmp_path / f"{number}.npy" for number in range(99))
    with h5py.File(tmp_path / "all.h5", "w") as file:

        def store(values):
            path, chunks = next(paths), (1, 8, 8)[-values.ndim :]
            if request.param == "hdf5":
                return file.create_dataset(path.stem, data=values, chunks=chunks)
            if request.param == "zarr":
                return zarr.create_array(path, data=np.asarray(values), chunks=chunks)
            np.save(path, values)
            return np.load(path, "r+")

        yield store


@every_operator
def test_arrays_on_disk_as_input_and_as_out(case, store, monkeypatch):
    monkeypatch.setattr(on_disk, "_MIN_PIXELS", 100)
    monkeypatch.setattr(on_disk, "_MIN_HALOS", 0.5)
    image = gappy_image(SHAPE)
    expected = case(image, **further_images(case, np.asarray))
    stored, others = store(image), further_images(case, store)
    results = case(stored, **others)
    assert all(type(result) is np.ndarray for result in results)
    case.assert_agree(results, expected)

    outs = [store(np.zeros_like(result)) for result in expected]
    outs[0] = stored if outs[0].shape == SHAPE else outs[0]
    case(stored, **others, out=given_as(outs))
    case.assert_agree([out[...] for out in outs], expected)


@every_operator
def test_a_pipeline_keeps_copies_of_its_arguments(case):
    def spoil(value):
        if isinstance(value, np.ndarray):
            value[...] = 1
        elif isinstance(value, list | tuple):
            for item in value:
                spoil(item)
            if isinstance(value, list):
                value.clear()

    def changeable(value):
        is_sequence = isinstance(value, list | tuple)
        return list(map(changeable, value)) if is_sequence else copy.deepcopy(value)

    keywords = {name: changeable(value) for name, value in case.keywords(SHAPE).items()}
    pipeline = gf.Pipeline().then(case.operator.function, **keywords)
    spoil(list(keywords.values()))
    image = valid_image(SHAPE)
    for results in pipeline(image), pipeline(image, mode="reflect"):
        case.assert_agree(as_tuple(results), case(image))


@pytest.mark.slow
@every_operator
def test_tensors_of_pytorch(case):
    torch = pytest.importorskip("torch")

    def negated(values):
        """Return a tensor of these values, whose memory holds their negatives."""
        tensor = torch.tensor(np.asarray(values, np.float32))
        return torch.complex(tensor, -tensor).conj().imag

    image = valid_image(SHAPE)  # whole numbers below 256, which bfloat16 holds exactly
    expected = case(image, **further_images(case, lambda values: np.float32(values)))
    others = further_images(case, negated)
    for tensor in negated(image), torch.tensor(image).bfloat16():
        results = case(tensor, **others)
        assert {(type(it), it.dtype) for it in results} == {(torch.Tensor, torch.float32)}
        case.assert_agree([result.numpy() for result in results], expected)
    outs = [torch.zeros(it.shape) for it in expected]
    case(torch.tensor(image), **others, out=given_as(outs))
    case.assert_agree([out.numpy() for out in outs], expected)
    with pytest.raises(ValueError, match=r"requires_grad=True.*detach"):
        case(torch.tensor(image, requires_grad=True))
