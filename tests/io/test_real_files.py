"""Real files in every form, against SciPy and against what GDAL says of the input."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp
from scipy import ndimage

import gpufilt as gf
from tests.conftest import DATA
from tests.support.rasters import SMOOTH, command, failure, filtered, read

REFUSED = ("multipage_int8_bigendian.ome.tif", "palette_landcover.tif", "sentinel2_variables.nc")
SIDECARS = (".msk", ".wld", ".prj", ".HDR")
RASTERS = [
    path
    for folder in ("scenes", "formats")
    for path in sorted((DATA / folder).glob("*"))
    if path.suffix not in SIDECARS and path.name not in REFUSED
]

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NodataShadowWarning")


def data_of(dataset):
    bands = [
        b for b, c in zip(dataset.indexes, dataset.colorinterp, strict=True) if c.name != "alpha"
    ]
    image = dataset.read(bands)
    image = image.astype(complex if image.dtype.kind == "c" else float)
    valid = (dataset.read_masks(bands) > 0) & np.isfinite(image)
    if image.dtype.kind == "c" and dataset.nodata == 0:  # GDAL looks at the real part alone
        valid = image != 0
    return image, valid


def smoothed(image, valid):
    def blur(values):
        return ndimage.gaussian_filter(values, 2, axes=(1, 2))

    return blur(np.where(valid, image, 0)) / np.maximum(blur(valid.astype(float)), 1e-30)


@pytest.mark.parametrize("path", RASTERS, ids=lambda path: path.name)
def test_values_nodata_and_metadata(path, tmp_path):
    with rasterio.open(path) as source:
        image, valid = data_of(source)
        expected = smoothed(image, valid)[valid]
        rounding = 1e-5 * abs(expected).max(initial=0)
        for dtype in (None, "same"):
            output = filtered(path, output=tmp_path / f"{dtype}.tif", dtype=dtype, tile=300)
            with rasterio.open(output) as result:
                actual, still_valid = data_of(result)
                assert_array_equal(still_valid, valid)
                if np.dtype(result.dtypes[0]).kind in "iu":  # it moves by 1 to clear nodata
                    rounding += np.where(abs(expected - (result.nodata or 0)) < 1, 1, 0.5)
                assert (abs(actual[valid] - expected) <= rounding).all()
                assert_same_metadata(result, source)
                if dtype and source.nodata is not None:
                    assert_allclose(result.nodata, source.nodata)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["None.tif", "same.tif"]


def assert_same_metadata(result, source):
    for name in (
        "shape",
        "count",
        "crs",
        "transform",
        "descriptions",
        "scales",
        "offsets",
        "units",
    ):
        assert getattr(result, name) == getattr(source, name), name
    places = [[(p.row, p.col, p.x, p.y, p.z) for p in d.gcps[0]] for d in (result, source)]
    assert places[0] == places[1]
    assert result.gcps[1] == source.gcps[1]
    assert result.rpcs == source.rpcs
    plain = (ColorInterp.gray, ColorInterp.undefined)
    for ours, theirs in zip(result.colorinterp, source.colorinterp, strict=True):
        assert ours == theirs or (ours in plain and theirs in plain)
    stale = ("STATISTICS_", "OVR_RESAMPLING_ALG", "_FillValue", "nodata")
    for band in (0, *source.indexes):
        tags = source.tags(band).items()
        kept = {key: value for key, value in tags if not any(word in key for word in stale)}
        assert kept.items() <= result.tags(band).items()
        assert not any(key.startswith("STATISTICS_") for key in result.tags(band))
    assert (result.compression.name, result.block_shapes[0]) == ("deflate", (256, 256))


def test_the_collar_is_kept_and_its_rim_is_not_darkened(data, tmp_path):
    scene, result = data / "scenes" / "landsat7_rgb_collar.tif", tmp_path / "smooth.tif"
    picture = tmp_path / "smooth.png"
    command("run", scene, "-o", result, "-f", "gaussian(sigma=2)", "--preview", picture)
    before, after = read(scene), read(result)
    assert_array_equal(np.isnan(after), before == 0)
    rim = (before > 0) & ndimage.binary_dilation(before == 0, np.ones((1, 3, 3), bool))
    rim &= ndimage.binary_dilation(ndimage.binary_opening(before == 0, np.ones((1, 9, 9))))
    assert after[rim].mean() == pytest.approx(before[rim].mean(), rel=0.03)
    assert read(picture).shape == (3, 718, 2 * 791 + 8)


def test_folders_hold_no_sidecars(data, tmp_path):
    report = gf.process([data / "formats", data / "scenes"], tmp_path, SMOOTH, bands=[99])
    found = sorted(scene.input.rpartition("/")[2] for scene in report.scenes)
    assert found == sorted([*(path.name for path in RASTERS), *REFUSED])


def test_a_palette_is_refused_unless_classes_are_kept(data, tmp_path):
    path, output = data / "formats" / "palette_landcover.tif", tmp_path / "result.tif"
    assert "palette" in failure(path, output=output)
    filtered(path, gf.Pipeline().then("median", 3), output)
    with rasterio.open(path) as source, rasterio.open(output) as result:
        assert result.colormap(1) == source.colormap(1)
        assert_array_equal(result.read(1), ndimage.median_filter(source.read(1), 3))


@pytest.mark.parametrize(
    ("name", "listed", "stem"),
    [
        ("sentinel2_variables.nc", "blue, green, nir", "sentinel2_variables_blue"),
        ("multipage_int8_bigendian.ome.tif", "7 pages", "multipage_int8_bigendian.ome_7"),
    ],
)
def test_a_collection_is_refused_with_a_name_that_works(data, tmp_path, name, listed, stem):
    message = failure(data / "formats" / name, output=tmp_path / "result.tif")
    assert listed in message
    part = message.split("'")[-2]
    assert gf.process(part, tmp_path, SMOOTH).done
    with rasterio.open(part) as source:
        image, valid = data_of(source)
    actual = read(tmp_path / f"{stem}.tif")
    assert_allclose(actual[valid], smoothed(image, valid)[valid], rtol=1e-5, atol=1e-3)
