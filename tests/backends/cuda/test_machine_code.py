"""Every kernel instance agrees with numpy as machine code, on inner tiles, edges and holes.

The contract test's images are so small that most kernels see only tiles at an edge. A tile with
neighbours all round takes other paths through the code.
"""

from functools import cache, partial
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.backends.compiled import sources
from gpufilt.core.synthetic import synthetic_gaps
from tests.support.cases import CASES, gappy_image, valid_image
from tests.support.rasters import filtered, write
from tests.support.tiffs import COPY, assert_same_images
from tests.virtual_gpu import virtual_gpus

pytestmark = pytest.mark.usefixtures("virtual_gpus")

SMALL = (2, 13, 18)
# Of the inner tiles, some have holes and some have none. The last tiles are partly outside.
LARGE = (1, 203, 267)


def image_with_an_outlier(shape, dtype):
    image = valid_image(shape, dtype)
    image[:, 5, 5] = 1e9
    return image


IMAGES = [
    (gappy_image, LARGE),
    (gappy_image, (1, 203, 531)),  # for tiles that are a piece of one line
    (valid_image, LARGE),  # holes move a transform from float32 to float64
    (image_with_an_outlier, LARGE),  # it would drown a window's variance in a transform
]

# The probe belongs to no operator. It runs, and its values are checked, whenever a GPU is opened.
NAMES = [name for name in sources.kernels() if name != "probe_float"]
FOR_FILES = [name for name in NAMES if sources.kernels()[name].file.parent.name == "blocks"]
# The size of a plane decides which of these take its statistics. Most have one tile for each plane.
STATISTICS = "histogram", "narrow_", "bisect_", "sort_lists", "split_", "equalising_", "mean_of_"
FOR_STATISTICS = [name for name in NAMES if name.startswith(STATISTICS)]
FOR_WIDE_MASKS = ["wide_float", "wide_double"]  # they would be folded onto an example's small image
FOR_REGISTER = ["shift_scores_float", "score_peaks_float"]
FOR_MARGINS = ["pad_float", "pad_double"]  # a mirror, as the examples have, needs none
FOR_OTHERS = FOR_FILES + FOR_STATISTICS + FOR_WIDE_MASKS + FOR_REGISTER + FOR_MARGINS
FOR_EXAMPLES = [n for n in NAMES if n not in FOR_OTHERS]


def instances(names):
    floats = [name for name in names if name.endswith("_float")]
    further = [*((name, 80) for name in names if name not in floats), *product(floats, (75, 90))]
    return [*product(floats, [80]), *(pytest.param(*it, marks=pytest.mark.slow) for it in further)]


@cache
def launched(example, make, dtype):
    with virtual_gpus() as machine, gf.use_backend("cuda"):
        machine.launches.clear()  # of the probe
        CASES[example](make(SMALL, dtype))
    return {record.kernel for record in machine.launches}


@cache
def checked(example, make, shape, dtype, architecture):
    """Hold an example to the numpy backend. Return each instance, and if it had an inner tile."""
    case = CASES[example]
    pixels = make(case.usable(shape), dtype)
    with virtual_gpus(architecture=architecture) as machine:
        results = case(pixels, backend="cuda")
    case.assert_agree(results, case(pixels, backend="numpy"))
    return {(record.kernel, has_an_inner_tile(record)) for record in machine.launches}


def checked_on_inner_tiles(*case):
    return {name for name, has_one in checked(*case) if has_one}


def has_an_inner_tile(record):
    if record.kernel not in sources.kernels():  # one of CuPy's
        return False
    arguments = sources.struct(sources.kernels()[record.kernel].arguments)
    grid = arguments.from_buffer_copy(record.launch.parameters[0]).grid
    return grid.tiles_down >= 3 and grid.tiles_across >= 3


@pytest.mark.parametrize(("name", "architecture"), instances(FOR_EXAMPLES))
def test_an_instance(name, architecture):
    """That the examples reach it also means that `gpufilt doctor` and the kernel report do."""
    dtypes = [np.float32] if name.endswith("_float") else [np.float64, np.float32]
    assert any(
        name in checked_on_inner_tiles(example, make, shape, dtype, architecture)
        for (make, shape), dtype, example in product(IMAGES, dtypes, CASES)
        if name in launched(example, make, dtype)
    ), f"no operator's example launches {name} with a tile that has neighbours all round"


@pytest.mark.parametrize(("name", "architecture"), instances(FOR_STATISTICS))
def test_an_instance_for_statistics(name, architecture):
    dtype = np.float32 if name.endswith("_float") else np.float64
    calls = product((SMALL, (1, 359, 367)), ("stretch-0", "equalize-0", "flat_field-0"))
    assert any(
        name in dict(checked(example, gappy_image, shape, dtype, architecture))
        for shape, example in calls
    )


@pytest.mark.parametrize(("name", "architecture"), instances(FOR_FILES))
def test_an_instance_that_only_files_reach(tmp_path, name, architecture):
    dtype = np.float32 if name.endswith("_float") else np.float64
    path = write(tmp_path / "a.tif", gappy_image((1, 263, 267), dtype))
    keywords = {"cog": True, "creation_options": {"BLOCKSIZE": 256}}
    with virtual_gpus(architecture=architecture) as machine:
        result = filtered(path, COPY, backend="cuda", **keywords)
    expected = filtered(path, COPY, tmp_path / "numpy.tif", backend="numpy", **keywords)
    assert_same_images(result, expected)
    assert name in {record.kernel for record in machine.launches if has_an_inner_tile(record)}


@pytest.mark.parametrize(("name", "architecture"), instances(FOR_MARGINS))
def test_an_instance_that_only_other_borders_reach(name, architecture):
    case = CASES["structure_tensor-1"]
    image = gappy_image(LARGE, np.float32 if name.endswith("_float") else np.float64)
    with virtual_gpus(architecture=architecture) as machine:
        results = case(image, mode="nearest", backend="cuda")
    case.assert_agree(results, case(image, mode="nearest", backend="numpy"))
    assert name in {record.kernel for record in machine.launches if has_an_inner_tile(record)}


@pytest.mark.parametrize(("name", "architecture"), instances(FOR_WIDE_MASKS))
def test_an_instance_that_only_wide_masks_reach(name, architecture):
    image = gappy_image((1, 17, 2100), np.float32 if name.endswith("_float") else np.float64)[0]
    calls = [
        partial(gf.gaussian, image, (0, 50)),
        partial(gf.gaussian, np.nan_to_num(image.T).copy(), (50, 0), order=(1, 0)),
        partial(gf.box, image.T.copy(), (130, 1)),
    ]
    if architecture == 75:  # its shared memory holds only the sums of a box along x
        calls = [partial(gf.box, image, (1, 130))]
    for call in calls if name.endswith("_float") else calls[-1:]:  # doubles leave room for a box
        with virtual_gpus(architecture=architecture) as machine:
            result = call(backend="cuda")
        assert_allclose(result, call(backend="numpy"), rtol=1e-5, atol=1e-5)
        assert name in {record.kernel for record in machine.launches if has_an_inner_tile(record)}


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [75, 90])
def test_the_instances_that_only_register_reaches(architecture):
    """The tests of registration run them as sm_80."""
    scene = gappy_image((1, 30, 36))[0]
    pair, keywords = (scene[1:25, 2:34], scene[:24, :32]), {"model": "shift", "max_shift": 2}
    with virtual_gpus(architecture=architecture) as machine:
        found = gf.register(*pair, backend="cuda", **keywords)
    assert_allclose(found.shift, gf.register(*pair, backend="numpy", **keywords).shift, atol=1e-3)
    assert set(FOR_REGISTER) <= {record.kernel for record in machine.launches}


@pytest.mark.parametrize("example", CASES)
def test_an_example(example):
    """One instance does many jobs, and the first example that reaches it shows only one."""
    assert checked_on_inner_tiles(example, gappy_image, LARGE, np.float32, 80)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"])
@pytest.mark.parametrize(
    "architecture", [80, *(pytest.param(a, marks=pytest.mark.slow) for a in (75, 90))]
)
def test_integers_on_their_way_in_and_out(dtype, architecture):
    image = np.where(synthetic_gaps(LARGE), 0, valid_image(LARGE) // 2).astype(dtype)
    with virtual_gpus(architecture=architecture):
        result = gf.gaussian(image, 1, nodata=0, dtype=dtype, backend="cuda")
    expected = gf.gaussian(image, 1, nodata=0, dtype=np.float64, out_nodata=0, backend="numpy")
    assert_allclose(result, expected, rtol=0, atol=0.501)
