"""Warps in parts: from file to file, on Dask, on disk and on a GPU, against the whole image."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp

import gpufilt as gf
from gpufilt.engine import transfers
from gpufilt.engine.routes import Tracer
from gpufilt.pipeline import steps_of
from tests.support import rasters
from tests.support.cases import gappy_image

IMAGE = gappy_image((2, 90, 130))
SHAPE = (70, 101)
Y, X = np.indices(SHAPE, np.float32)
FIELD = {"dy": 0.6 * X - 0.3 * Y + 4 * np.sin(X / 9), "dx": np.where(Y == 30, np.nan, 0.5 * X - Y)}
BENT = [[-8, 0.9, 0.3, 0.004, 0, -0.002], [5, -0.2, 0.8, 0, 0.003, 0.005]]


def turn(degrees, scale=1, shift=(0, 0), size=IMAGE.shape[1:]):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    linear, centre = scale * np.array([[cos, -sin], [sin, cos]]), np.divide(size, 2)
    return np.c_[linear, centre - linear @ centre + shift]


def one(name, *args, **keywords):
    return lambda **border: gf.Pipeline().then(name, *args, **keywords, **border)


def in_the_middle(**border):
    return (
        gf.Pipeline()
        .then("stretch")
        .then("gaussian", 1, **border)
        .then("affine_warp", turn(20, 1.3), shape=SHAPE, **border)
        .then("median", 3, **border)
        .then("warp", **FIELD, interpolation="linear", **border)
        .then("stretch")
        .then("box", 3, **border)
    )


PIPELINES = {
    "30 degrees": one("affine_warp", turn(30)),
    "90 degrees": one("affine_warp", [[0, 1, 0], [-1, 0, 129]], shape=(130, 90)),
    "far": one("warp", -1000.25, 345.5),
    "tenth": one("affine_warp", turn(0, 0.1), interpolation="nearest", shape=(100, 150)),
    "shrunk": one("affine_warp", turn(15) @ np.diag([3, 1, 1]), shape=(30, 99), antialias=True),
    "bent": one("polynomial_warp", BENT, shape=SHAPE, antialias=True),
    "field": one("warp", **FIELD, shape=SHAPE, antialias=True, interpolation="linear"),
    "pipeline": in_the_middle,
}
BORDERS = [{"mode": mode} for mode in ("reflect", "mirror", "nearest", "wrap")] + [
    {"mode": "constant", "cval": cval} for cval in (90, np.nan)
]
every_warp = pytest.mark.parametrize("make", PIPELINES.values(), ids=PIPELINES)


def assert_same(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=2e-5 * np.nanmax(expected, initial=1))


@every_warp
@pytest.mark.parametrize(
    "borders", [BORDERS[:1], pytest.param(BORDERS[1:], marks=pytest.mark.slow)], ids=["one", "all"]
)
def test_chunks_equal_the_whole_at_every_border(make, borders):
    for border in borders:
        pipeline = make(**border)
        result = pipeline(da.from_array(IMAGE, chunks=(2, 35, (60, 3, 67))))
        assert result.npartitions > 1
        assert_same(result.compute(scheduler="synchronous"), pipeline(IMAGE))


@every_warp
def test_files_equal_the_whole(make, tmp_path):
    path = rasters.write(tmp_path / "scene.tif", IMAGE)
    for border in BORDERS[3:5]:
        result = rasters.filtered(path, make(**border), tile=37, overwrite=True)
        assert_same(rasters.read(result), make(**border)(IMAGE))


@pytest.mark.parametrize("name", ["30 degrees", pytest.param("pipeline", marks=pytest.mark.slow)])
def test_pieces_on_a_gpu_equal_the_whole(name, machine, monkeypatch):
    monkeypatch.setattr(transfers, "_PIXELS_PER_TRANSFER", 5000)
    pipeline = PIPELINES[name]()
    assert_same(pipeline(IMAGE[0], backend="cuda"), pipeline(IMAGE[0], backend="cpu"))
    assert sum(launch.kernel.startswith("resample") for launch in machine.launches) > 3


def test_a_window_reads_little_more_than_it_needs():
    size = (50_000, 50_000)
    for mode in "reflect", "wrap", "constant":
        steps = steps_of(gf.Pipeline().then("affine_warp", turn(45, size=size), mode=mode))
        for top, left in np.ndindex(10, 10):
            core = np.s_[5400 * top : 5400 * top + 1000, 5400 * left : 5400 * left + 1000]
            assert max(Tracer(steps, size).route(core).source.shape) < 1430


@pytest.mark.slow
def test_arrays_on_disk_are_read_and_written_in_parts(tmp_path):
    image = rasters.pixels((1, 1500, 1400), np.float32)[0]
    stored = zarr.open(tmp_path / "in", mode="w", shape=image.shape, chunks=(256, 256), dtype="f4")
    out = zarr.open(tmp_path / "out", mode="w", shape=(900, 1700), chunks=(256, 256), dtype="f4")
    stored[:] = image
    matrix = turn(30, size=image.shape)
    pipeline = gf.Pipeline().then("affine_warp", matrix, shape=out.shape).then("stretch")
    assert peak_memory(lambda: pipeline(stored, out=out)) < image.nbytes
    assert_same(out[:], pipeline(image))


def peak_memory(run):
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["turned", "shrunk", "enlarged", "field"])
def test_a_scene_streams_within_its_memory(name, tmp_path):
    image = np.tile(rasters.pixels((1, 500, 500)), (1, 8, 8))
    size, path = image.shape[1:], rasters.write(tmp_path / "scene.tif", image, tiled=True)
    pipeline = {
        "turned": one("affine_warp", turn(30, size=size), interpolation="linear"),
        "shrunk": one("affine_warp", np.eye(2, 3) * 10, shape=(400, 400), antialias=True),
        "enlarged": one("affine_warp", np.eye(2, 3) / 7, shape=(4500, 3000)),
        "field": one("warp", np.linspace(-900, 700, 4000)[None], 0, interpolation="linear"),
    }[name]()
    assert peak_memory(lambda: rasters.filtered(path, pipeline, memory="32MiB")) < 32 << 20
    assert_same(rasters.read(tmp_path / "result.tif"), pipeline(image))


def test_displacements_stream_from_rasters_of_the_results_shape(tmp_path):
    path, output = rasters.write(tmp_path / "scene.tif", IMAGE), tmp_path / "result.tif"
    dy, dx = (
        rasters.write(tmp_path / f"{name}.tif", np.nan_to_num(it, nan=-9999)[None], nodata=-9999)
        for name, it in FIELD.items()
    )
    step = f"warp('{dy}', '{dx}', shape={SHAPE})"
    rasters.command("run", path, "-o", output, "-f", step, "--tile", 32, "--cog")
    assert_same(rasters.read(output), gf.warp(IMAGE, **FIELD, shape=SHAPE))
    with rasterio.open(output) as result:
        assert result.transform.is_identity
        assert result.crs is None


def eastings_and_northings(transform=rasters.PLACE["transform"], shape=(60, 70)):
    rows, columns = np.indices(shape) + 0.5
    return np.tensordot(np.reshape(transform, (3, 3))[:2], [columns, rows, np.ones(shape)], 1)


INSIDE = {"shape": (12, 14), "interpolation": "linear"}
WITHIN = [[1.5, 0.5, 9], [-0.7, 2, 20]]


def test_a_shape_moves_the_geotransform_with_the_pixels(tmp_path):
    path = rasters.write(tmp_path / "scene.tif", eastings_and_northings())
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(ns="GEOLOCATION", X_BAND="1")
    with rasterio.open(rasters.filtered(path, one("affine_warp", WITHIN, **INSIDE)())) as result:
        assert_allclose(eastings_and_northings(result.transform, (12, 14)), result.read(), 1e-12)
        assert result.crs == rasters.PLACE["crs"]
        assert not result.tags(ns="GEOLOCATION")
    with rasterio.open(
        rasters.filtered(path, one("affine_warp", WITHIN)(), overwrite=True)
    ) as same:
        assert same.transform == rasters.PLACE["transform"]
        assert same.tags(ns="GEOLOCATION")


def test_control_points_follow_an_affine_map_and_describe_a_polynomial_one(tmp_path):
    point = GroundControlPoint(17.5, 32.4, 7, 8)  # where pixel (3, 7) is read
    path = rasters.write(tmp_path / "points.tif", gcps=[point], transform=None)
    with rasterio.open(rasters.filtered(path, one("affine_warp", WITHIN, **INSIDE)())) as result:
        (moved,) = result.gcps[0]
        assert_allclose([moved.row, moved.col, moved.x, moved.y], [3.5, 7.5, 7, 8])

    path = rasters.write(tmp_path / "scene.tif", eastings_and_northings())
    bent = one("polynomial_warp", np.add(BENT, 20 * np.eye(1, 6)), **INSIDE | {"shape": (12, 12)})
    with rasterio.open(rasters.filtered(path, bent(), overwrite=True)) as result:
        (points, crs), values = result.gcps, result.read()
    centred = [p for p in points if p.row % 1 == p.col % 1 == 0.5]
    assert len(centred) == 16
    assert crs == rasters.PLACE["crs"]
    for p in centred:
        assert_allclose((p.x, p.y), values[:, int(p.row), int(p.col)], rtol=1e-12)


def test_alpha_moves_with_the_image(tmp_path):
    image = rasters.pixels((2, 60, 70), np.uint8).clip(1)
    image[1, 10:20, 30:50] = 0
    path = rasters.write(tmp_path / "scene.tif", image)
    with rasterio.open(path, "r+") as dataset:
        dataset.colorinterp = ColorInterp.gray, ColorInterp.alpha
    quarter = one("affine_warp", [[0, 1, 0], [-1, 0, 69]], shape=(70, 60))
    result = rasters.read(rasters.filtered(path, quarter(), dtype="same", tile=32))
    assert_array_equal(result[1], np.rot90(image[1]))
    assert_array_equal(result[0][result[1] > 0], np.rot90(image[0])[result[1] > 0])


@pytest.fixture
def labelled(tmp_path):
    import rioxarray

    with rioxarray.open_rasterio(rasters.write(tmp_path / "a.tif", eastings_and_northings())) as it:
        return it.load()[:, 4:, 6:]


def test_coordinates_follow_a_change_of_scale(labelled):
    result = gf.affine_warp(labelled, [[2, 0, 0.5], [0, 0.25, 3]], **INSIDE)
    assert_allclose(result.x, result[0, 0], rtol=1e-12)
    assert_allclose(result.y, result[1, :, 0], rtol=1e-12)
    assert result.rio.resolution() == (2.5, -20)
    assert gf.affine_warp(labelled, WITHIN).x.equals(labelled.x)


def test_a_rotation_keeps_the_geotransform_alone_and_a_bend_nothing(labelled):
    dataset = xr.Dataset({"places": labelled, "note": 3})
    for result in (gf.affine_warp(it, WITHIN, **INSIDE) for it in (labelled.chunk(20), dataset)):
        result = result.places if isinstance(result, xr.Dataset) else result
        assert set(result.coords) == {"band", "spatial_ref"}
        assert_allclose(eastings_and_northings(result.rio.transform(), (12, 14)), result, 1e-12)
    bent = gf.polynomial_warp(labelled, BENT, **INSIDE)
    assert "x" not in bent.coords
    assert "GeoTransform" not in bent.spatial_ref.attrs
    with pytest.raises(ValueError, match="'width' cannot follow the others"):
        gf.affine_warp(dataset.assign(width=labelled.x), WITHIN, **INSIDE)
