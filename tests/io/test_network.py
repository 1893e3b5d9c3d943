"""A connection that fails for a moment is retried, and one that keeps failing is named."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.faulty_server import faults_left, serving, set_fault
from tests.support.rasters import SMOOTH, convert, failure, filtered, pixels, read, write, write_vrt

IMAGE = pixels((1, 200, 300), np.int16) + np.random.default_rng(0).integers(99, size=(200, 300))
IMAGE = IMAGE.astype(np.int16)
HIDDEN = np.add.outer(np.arange(200), np.arange(300)) < 90
ALWAYS = 200
FORMATS = {
    "a.tif": ("COG", {"blocksize": 64}),
    "a.jp2": ("JP2OpenJPEG", {"quality": 100, "reversible": True, "blockxsize": 64}),
    "a.dat": ("ENVI", {}),
    "a.bil": ("EHdr", {}),
    "a.pix": ("PCIDSK", {}),
    "a.img": ("HFA", {}),
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.getbasetemp()) as url:
        yield url


@pytest.fixture
def url(server, tmp_path, monkeypatch):
    """The URL of `tmp_path`."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("GDAL_HTTP_RETRY_DELAY", "0.001")
    return f"{server}/{tmp_path.name}"


def scene(folder, name):
    driver, options = FORMATS[name]
    return convert(write(folder / "plain.tif", IMAGE), folder / name, driver, **options)


@pytest.mark.parametrize(
    "kind", ["break off", *(pytest.param(it, marks=pytest.mark.slow) for it in ("hang up", 403))]
)
@pytest.mark.parametrize("name", FORMATS)
def test_a_fault_in_the_middle_of_a_file(url, tmp_path, name, kind):
    path, output = scene(tmp_path, name), tmp_path / "result.tif"
    middle = path.stat().st_size * 2 // 3
    set_fault(path, kind, times=ALWAYS, at=middle)
    assert "connection" in failure(f"{url}/{name}", output=output)
    set_fault(path, kind, times=2, at=middle)
    assert_allclose(read(filtered(f"{url}/{name}", output=output)), SMOOTH(IMAGE), rtol=1e-6)
    assert faults_left(path) == 0


@pytest.mark.parametrize(("kind", "method"), [("break off", "GET"), ("hang up", "HEAD")])
@pytest.mark.parametrize("name", ["a.tif", "a.dat"])
def test_a_fault_behind_two_local_vrts(url, tmp_path, name, kind, method):
    path, keywords = scene(tmp_path, name), {"shape": IMAGE.shape[1:], "kind": "Int16"}
    write_vrt(tmp_path / "inner.vrt", f"/vsicurl/{url}/{name}", **keywords)
    outer = write_vrt(tmp_path / "outer.vrt", "inner.vrt", **keywords)
    fault = {"method": method, "at": path.stat().st_size * 2 // 3}
    set_fault(path, kind, times=ALWAYS, **fault)
    assert "connection" in failure(outer)
    set_fault(path, kind, times=1, **fault)
    assert_allclose(read(filtered(outer)), SMOOTH(IMAGE), rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "method"),
    [(503, "HEAD"), ("hang up", "HEAD"), (503, "GET"), ("hang up", "GET"), ("break off", "GET")],
)
@pytest.mark.parametrize("sidecar", ["a.tif.msk", "a.tif.aux.xml", "a.tfw"])
def test_a_fault_that_only_hits_a_sidecar(url, tmp_path, sidecar, kind, method):
    write(tmp_path / "a.tif", IMAGE, transform=None, crs=None)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(tmp_path / "a.tif", "r+") as it:
        it.write_mask(~HIDDEN)
    (tmp_path / "a.tfw").write_text("10\n0\n0\n-10\n505\n123455\n")
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset><SRS>EPSG:32632</SRS></PAMDataset>")
    output = tmp_path / "result.tif"

    set_fault(tmp_path / sidecar, kind, times=ALWAYS, method=method, at=18)
    assert "connection" in failure(f"{url}/a.tif", output=output)
    set_fault(tmp_path / sidecar, kind, times=1, method=method, at=18)
    with rasterio.open(filtered(f"{url}/a.tif", output=output)) as result:
        assert_array_equal(np.isnan(result.read(1)), HIDDEN)
        assert (result.crs, result.transform.f) == ("EPSG:32632", 123460)


@pytest.mark.parametrize(
    ("kind", "method"),
    [(503, "HEAD"), ("hang up", "HEAD"), ("hang up", "GET"), ("break off", "GET")],
)
def test_a_fault_in_a_chunk_is_not_taken_for_an_empty_chunk(url, tmp_path, kind, method):
    image = IMAGE.copy()
    image[:, :100, :100] = 0
    convert(write(tmp_path / "a.tif", image), tmp_path / "a.zarr", "Zarr", blocksize="100,100")
    chunks = tmp_path / "a.zarr" / "a"
    (chunks / "0.0").unlink(missing_ok=True)
    name, output = f'ZARR:"/vsicurl/{url}/a.zarr":/a', tmp_path / "result.tif"
    set_fault(chunks / "1.1", kind, times=ALWAYS, method=method, at=999)
    assert "connection" in failure(name, output=output)
    set_fault(chunks / "1.1", kind, times=1, method=method, at=999)
    assert_allclose(read(filtered(name, output=output)), SMOOTH(image), rtol=1e-6)


def test_a_server_that_forbids_asking_for_sidecars_is_no_fault(url, tmp_path):
    scene(tmp_path, "a.tif")
    (tmp_path / "a.tif.msk").write_text("never sent")
    set_fault(tmp_path / "a.tif.msk", 403, times=ALWAYS, method="HEAD")
    filtered(f"{url}/a.tif", output=tmp_path / "result.tif")


def test_an_absent_file_does_not_blame_the_connection(url, tmp_path):
    assert failure(f"{url}/a.tif", output=tmp_path / "result.tif") == "HTTP response code: 404"


def test_a_remote_file_that_is_cut_short_itself(url, tmp_path):
    path = scene(tmp_path, "a.dat")
    path.write_bytes(path.read_bytes()[:-2])
    assert "cut short" in failure(f"{url}/a.dat", output=tmp_path / "result.tif")


def test_a_download_leaves_nothing_behind(url, tmp_path, monkeypatch):
    scene(tmp_path, "a.dat")
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    filtered(f"{url}/a.dat", output=tmp_path / "result.tif")
    assert not list(scratch.iterdir())
