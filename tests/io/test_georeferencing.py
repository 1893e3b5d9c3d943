"""A result lies where GDAL says that its source lies."""

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint

from tests.support.rasters import PLACE, command, convert, filtered, pixels, read, write, write_vrt

GCPS = [GroundControlPoint(*row) for row in ((0, 0, 10, 50), (0, 70, 11, 50), (59.25, 3, 10, 49))]
TRANSFORM = "<GeoTransform>5,0.1,0,40,0,-0.1</GeoTransform>"
GCP_LIST = '<GCPList Projection="EPSG:4326"><GCP Pixel="1.5" Line="2" X="5" Y="40"/></GCPList>'

both_layouts = pytest.mark.parametrize("cog", [False, True])


def gcps(dataset):
    points, crs = dataset.gcps
    return [(point.row, point.col, point.x, point.y) for point in points], crs


def vrt_with(head, folder):
    write(folder / "a.tif")
    return write_vrt(folder / "a.vrt", "a.tif", head=head)


@both_layouts
@pytest.mark.parametrize("crs", ["EPSG:4326", rasterio.CRS()], ids=["with a CRS", "without"])
@pytest.mark.parametrize("meaning", ["Area", "Point"])
def test_gcps_stay_where_they_are(tmp_path, meaning, crs, cog):
    path = write(tmp_path / "a.tif", transform=None, gcps=GCPS, crs=crs)
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(AREA_OR_POINT=meaning)
    with rasterio.open(path) as source, rasterio.open(filtered(path, cog=cog)) as result:
        assert gcps(result) == gcps(source)
        assert result.tags().get("AREA_OR_POINT") == source.tags().get("AREA_OR_POINT")


@both_layouts
def test_the_transform_of_a_pixel_is_point_file(tmp_path, cog):
    with rasterio.open(path := write(tmp_path / "a.tif"), "r+") as dataset:
        dataset.update_tags(AREA_OR_POINT="Point")
    with rasterio.open(path) as source, rasterio.open(filtered(path, cog=cog)) as result:
        assert (result.transform, result.tags()["AREA_OR_POINT"]) == (source.transform, "Point")


@both_layouts
@pytest.mark.parametrize("system", ["", "<SRS>EPSG:4326</SRS>"])
def test_gcps_beside_a_transform(tmp_path, cog, system):
    path = vrt_with(system + TRANSFORM + GCP_LIST, tmp_path)
    with rasterio.open(path) as source, rasterio.open(filtered(path, cog=cog)) as result:
        assert (gcps(result), result.transform) == (gcps(source), source.transform)


@both_layouts
def test_gcps_do_not_hide_another_coordinate_system(tmp_path, cog):
    path = vrt_with("<SRS>EPSG:4258</SRS>" + TRANSFORM + GCP_LIST, tmp_path)
    with rasterio.open(path) as source, rasterio.open(filtered(path, cog=cog)) as result:
        assert (result.crs, result.transform) == ("EPSG:4258", source.transform)
        assert result.tags(ns="GCPS")["GCP_1"] == "1.5 2.0 5.0 40.0 0.0"


@both_layouts
@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_a_vertical_system(tmp_path, version, cog):
    path = write(tmp_path / "a.tif", crs="EPSG:32632+5773", geotiff_version=version)
    output = filtered(path, cog=cog)
    with rasterio.open(path) as source, rasterio.open(output) as result:
        assert result.crs == source.crs
    with rasterio.Env(GTIFF_REPORT_COMPD_CS=True), rasterio.open(output) as result:
        assert "EGM96" in result.crs.wkt


def test_a_vertical_system_is_no_other_grid(tmp_path):
    path = write(tmp_path / "a.tif", crs="EPSG:32632+5773", geotiff_version="1.0")
    angles = write(tmp_path / "angles.tif", pixels((1, 60, 70), np.float32))
    command(
        "run", path, "-o", tmp_path / "b.tif", "-f", f"directional_derivative(angle='{angles}')"
    )


@both_layouts
@pytest.mark.parametrize("system", ["EPSG:9000", "EPSG:32632"])
def test_an_epoch(tmp_path, system, cog):
    vrt = vrt_with(f'<SRS coordinateEpoch="2021.3">{system}</SRS>{TRANSFORM}', tmp_path)
    output = filtered(convert(vrt, tmp_path / "dated.tif", "GTiff"), cog=cog)
    assert 'coordinateEpoch="2021.3"' in convert(output, tmp_path / "back.vrt", "VRT").read_text()
    with rasterio.open(output) as result:
        assert result.crs == system


def test_an_epoch_beside_an_internal_mask(tmp_path):
    image = pixels((1, 60, 70), np.float32)
    image[:, :9] = np.nan
    write(tmp_path / "a.tif", image)
    head = f'<SRS coordinateEpoch="2021.3">EPSG:9000</SRS>{TRANSFORM}'
    output = filtered(write_vrt(tmp_path / "a.vrt", "a.tif", kind="Float32", head=head), dtype="u1")
    assert (read(output, masked=True).mask == np.isnan(image)).all()


@pytest.mark.parametrize(
    ("name", "world_file"),
    [("SCENE.TIF", "scene.tfw"), ("SCENE.TIF", "SCENE.Tfw"), ("scene.tif", "scene.tfw")],
)
@pytest.mark.parametrize("others", [150, 1100])
def test_a_world_file_in_any_case_in_a_large_folder(tmp_path, name, world_file, others):
    path = write(tmp_path / name, crs=None, transform=None)
    (tmp_path / world_file).write_text("10\n0\n0\n-10\n500005\n5299995\n")
    for number in range(others):
        (tmp_path / f"{number}.txt").touch()
    with rasterio.open(filtered(path)) as result:
        assert result.transform == PLACE["transform"]
