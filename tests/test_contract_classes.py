"""Masks and class maps keep their classes apart, from each other and from nodata."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.core.synthetic import synthetic_gaps
from gpufilt.engine.step import class_count
from tests.support.cases import CASES, every_operator, valid_image

SHAPE = (2, 13, 18)
MISSING = synthetic_gaps(SHAPE)
SCENE = np.where(MISSING, 0, np.maximum(valid_image(SHAPE, np.uint16), 1))
CLOUDS = np.random.default_rng(0).random((20, 30)) < 0.3


def cases(is_wanted):
    chosen = {name: case for name, case in CASES.items() if is_wanted(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def gives_a_mask(case):
    return case.operation.keeps_type or class_count((case.step,)) == 2


@every_operator
def test_a_result_of_a_few_whole_numbers_is_declared_as_classes(case):
    results = case(SCENE * 1.37, nodata=0)
    for result, declared in zip(results, case.operation.results, strict=True):
        found = np.unique(result[~np.isnan(result)])
        if declared.classes:
            assert set(found) <= set(range(declared.classes))
        else:
            assert len(found) < 2 or (found % 1).any() or len(found) > 16


@cases(lambda case: class_count((case.step,)))
@pytest.mark.parametrize(("dtype", "largest"), [(np.uint8, 255), (np.int16, 32767)])
def test_classes_are_not_merged_by_a_nodata_of_zero(case, backend, dtype, largest):
    pairs = zip(case(SCENE, nodata=0, dtype=dtype), case(SCENE, nodata=0), strict=True)
    for (stored, exact), declared in zip(pairs, case.operation.results, strict=True):
        if declared.classes:
            assert_array_equal(stored, np.nan_to_num(exact, nan=largest))


@pytest.mark.parametrize(
    ("nodata", "dtype", "marker"),
    [(1, "u1", 255), (-9999, "u1", 255), (np.nan, "u1", 255), (-9999, "i2", -9999), (2, "u2", 2)],
)
def test_the_nodata_of_a_mask(nodata, dtype, marker):
    image = np.array([[nodata, 10.0, 90]])
    assert gf.control_from_levels(image, 50, nodata=nodata, dtype=dtype).tolist() == [
        [marker, 0, 1]
    ]


def test_a_mask_remains_one_through_rank_filters():
    cleaned = gf.Pipeline().then(gf.control_from_levels, 50).then(gf.maximum, (1, 3))
    image = xr.DataArray(np.array([[0, 10, 10, 10, 90]], np.uint8), attrs={"_FillValue": 0})
    result = cleaned(image, dtype=np.uint8)
    assert (result.values.tolist(), result.attrs) == ([[255, 0, 0, 1, 1]], {"_FillValue": 255})


def test_a_type_that_is_too_narrow_for_the_classes_is_refused():
    with pytest.raises(ValueError, match="uint8 cannot hold 301 classes"):
        gf.control_from_levels(SCENE, range(300), dtype=np.uint8)
    with pytest.raises(ValueError, match="256 classes leave uint8 no value for nodata"):
        gf.control_from_levels(SCENE, range(255), dtype=np.uint8, nodata=0)
    assert gf.control_from_levels([[999]], range(255), dtype=np.uint8) == 255


@cases(gives_a_mask)
def test_booleans_are_true_where_the_result_is_not_zero(case, backend):
    image = (valid_image(SHAPE) % 3 - 1) / 4
    (truth,), (numbers,) = case(image, dtype=bool), case(image)
    assert truth.dtype == bool
    assert_array_equal(truth, numbers != 0)


@every_operator
def test_other_results_refuse_booleans(case):
    if gives_a_mask(case):
        with pytest.raises(ValueError, match="missing pixels, which bool cannot mark"):
            case(SCENE, nodata=0, dtype=bool)
    else:
        with pytest.raises(TypeError, match="dtype=bool is not allowed"):
            case(SCENE, dtype=bool)


@pytest.mark.replays
def test_boolean_morphology_in_every_container(cupy):
    expected = ndimage.binary_dilation(CLOUDS, np.ones((3, 3)))
    for image in CLOUDS, CLOUDS, da.from_array(CLOUDS, 7), xr.DataArray(CLOUDS):
        grown = gf.maximum(image, 3, dtype=bool)
        assert grown.dtype == bool
        assert_array_equal(grown, expected, strict=True)
    assert_array_equal(gf.maximum(cupy.asarray(CLOUDS), 3, dtype=bool).get(), expected, strict=True)
    assert gf.maximum(CLOUDS, 3).dtype == np.uint8
    for _ in range(2):
        image = CLOUDS.copy()
        assert_array_equal(gf.maximum(image, 3, out=image), expected, strict=True)


def test_a_masked_array_marks_missing_booleans():
    image = np.ma.array([[True, False, False, True]], mask=[[0, 0, 0, 1]])
    assert gf.maximum(image, 3, dtype=bool).tolist() == [[True, True, False, None]]
