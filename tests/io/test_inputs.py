"""Inputs are found however they are named, and a bad one fails alone."""

import json
import os
import re
import struct
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose

import gpufilt as gf
from tests.support.rasters import SMOOTH, failure, filtered, pixels, read, write

# The server runs in a process of its own, because GDAL holds the GIL during some requests.
SERVER = """
import http.server, pathlib, re, sys
content = pathlib.Path(sys.argv[1]).read_bytes()
class Handler(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        if self.path.partition("?")[0] != "/scene.tif":
            return self.send_error(404)
        wanted = re.search(r"(\\d+)-(\\d+)", self.headers["Range"] or "")
        start = int(wanted[1]) if wanted else 0
        body = content[start : int(wanted[2]) + 1] if wanted else content
        self.send_response(206 if wanted else 200)
        if wanted:
            self.send_header("Content-Range", f"bytes {start}-{start+len(body)-1}/{len(content)}")
        self.send_header("Content-Length", len(body))
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Last-Modified", "Tue, 15 Dec 2026 08:00:00 GMT")
        self.end_headers()
        return body
    def do_GET(self):
        self.wfile.write(self.do_HEAD() or b"")
    def log_message(self, *_):
        pass
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
print(server.server_port, flush=True)
server.serve_forever()
"""


def results_in(folder):
    return sorted(path.name for path in folder.iterdir())


def tag_of(path):
    with rasterio.open(path) as dataset:
        return json.loads(dataset.tags()["GPUFILT"])


@pytest.fixture
def folder(tmp_path):
    for name in ("a b.TIF", "süd [1].tiff", "no extension", "2020.01.05", "10:30.tif"):
        write(tmp_path / "in" / name)
    write(tmp_path / "in" / "envi.dat", driver="ENVI")
    write(tmp_path / "in" / "deeper" / "below.tif")
    for name in ("a b.TIF.aux.xml", "a b.tfw", "README", "notes.txt", "Thumbs.db", "._a b.TIF"):
        (tmp_path / "in" / name).write_text("<PAMDataset/>")
    return tmp_path / "in"


RESULTS = ["10:30.tif", "2020.01.05.tif", "a b.tif", "envi.tif", "no extension.tif", "süd [1].tif"]


@pytest.mark.parametrize("pattern", ["", "/*"])
def test_a_folder_or_a_pattern(folder, tmp_path, pattern):
    assert not gf.process(f"{folder}{pattern}", tmp_path / "out", SMOOTH).failed
    assert results_in(tmp_path / "out") == RESULTS


def test_sidecars_that_a_shell_named_and_repeats_are_dropped(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    given = [*sorted(folder.glob("[ae]*")), "envi.dat", "10:30.tif", "süd [1].tiff"]
    assert not gf.process(given, tmp_path / "out", SMOOTH).failed
    assert results_in(tmp_path / "out") == ["10:30.tif", "a b.tif", "envi.tif", "süd [1].tif"]


def test_a_pattern_through_subfolders(folder, tmp_path):
    gf.process(f"{folder}/**/*.tif", tmp_path / "out", SMOOTH)
    assert results_in(tmp_path / "out") == ["10:30.tif", "below.tif"]


@pytest.mark.parametrize("form", ["/vsizip/{}/inner/scene.tif", "zip://{}!inner/scene.tif"])
def test_a_member_of_an_archive(tmp_path, form):
    with zipfile.ZipFile(archive := tmp_path / "all.zip", "w", zipfile.ZIP_DEFLATED) as file:
        file.write(write(tmp_path / "a.tif"), "inner/scene.tif")
    assert gf.process(form.format(archive), tmp_path / "out", SMOOTH).done
    assert_allclose(read(tmp_path / "out" / "scene.tif"), SMOOTH(pixels()), rtol=1e-6)
    assert tag_of(tmp_path / "out" / "scene.tif")["source"]["size"] == archive.stat().st_size


def test_a_url_whose_secrets_are_not_stored(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    path, output = write(tmp_path / "a.tif"), tmp_path / "out"
    with subprocess.Popen([sys.executable, "-c", SERVER, path], stdout=subprocess.PIPE) as server:
        try:
            base = f"http://127.0.0.1:{int(server.stdout.readline())}"
            urls = [f"{base}/scene.tif?token=secret", f"{base}/absent.tif?token=secret"]
            first = gf.process(urls, output, SMOOTH)
            again = gf.process(urls[0].replace("secret", "renewed"), output, SMOOTH)
        finally:
            server.kill()
    assert [scene.status for scene in first.scenes + again.scenes] == ["done", "failed", "skipped"]
    assert_allclose(read(output / "scene.tif"), SMOOTH(pixels()), rtol=1e-6)
    assert tag_of(output / "scene.tif")["source"] == {
        "name": f"{base}/scene.tif",
        "size": path.stat().st_size,
        "modified": "2026-12-15T08:00:00+00:00",
    }
    assert "token" not in repr(first)


def test_sidecars_that_share_a_header_and_checksums_are_no_scenes(tmp_path):
    image = pixels((1, 9, 9), np.int16)
    for name, driver in {
        "a.bil": "EHdr",
        "b.l1b": "ENVI",
        "c.ers": "ERS",
        "d.TIF": "GTiff",
    }.items():
        write(tmp_path / "in" / name, image, driver=driver)
    sidecars = "a.blw a.notes b.roi b.l1b.enp b.lut d.TIF.md5 d.tfw d.sha256 SHA256SUMS all.md5"
    for name in sidecars.split():
        (tmp_path / "in" / name).write_text("10\n0\n0\n-10\n500005\n3999995\n")
    for inputs in (tmp_path / "in", sorted((tmp_path / "in").iterdir())):
        report = gf.process(inputs, tmp_path / "out", SMOOTH, force=True)
        assert [scene.status for scene in report.scenes] == ["done"] * 4
        assert results_in(tmp_path / "out") == ["a.tif", "b.tif", "c.tif", "d.tif"]


def test_one_odd_file_never_refuses_the_rest(tmp_path):
    folder = write(tmp_path / "in" / "good.tif").parent
    write(folder / "latin.tif").rename(folder / os.fsdecode(b"s\xfcd.tif"))
    (folder / os.fsdecode(b"Erl\xe4uterung.doc")).write_text("notes")
    write(folder / ("n" * 255))
    (folder / "loop.tif").symlink_to("loop.tif")
    os.mkfifo(folder / "pipe.tif")
    (tmp_path / "empty").mkdir()
    inputs = [folder, tmp_path / "empty", folder / "pipe.tif", "nul\0.tif"]
    report = gf.process(inputs, tmp_path / "out", SMOOTH)
    assert [scene.status for scene in report.scenes] == ["done"] + ["failed"] * 6
    assert r"s\xfcd.tif is not UTF-8" in report.scenes[3].error
    assert "is a pipe" in report.scenes[5].error


@pytest.mark.parametrize(
    ("inputs", "output", "message"),
    [
        (["x/a.tif", "y/a.tif"], "y", "y/a.tif is an input"),
        (["x/a.tif", "x/b.tif"], "out.tif", "is a file, but there are 2 inputs"),
        ("x/a.tif", "out.png", "end the name with .tif"),
        ("x/a.tif", "/vsimem/out.tif", "not a path on this machine"),
        ("x/*.jp2", "out", "no raster matches"),
        (".", "out", "holds no raster"),
        ([], "out", "inputs is empty"),
    ],
)
def test_wrong_usage_is_caught_before_any_work(tmp_path, monkeypatch, inputs, output, message):
    monkeypatch.chdir(tmp_path)
    for name in ("x/a.tif", "x/b.tif", "y/a.tif"):
        write(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        gf.process(inputs, output, SMOOTH)
    assert results_in(tmp_path) == ["x", "y"]


@pytest.mark.parametrize(
    "keywords",
    [
        {"bands": [0]},
        {"bands": [1, 1]},
        {"jobs": 0},
        {"tile": 3},
        {"memory": 512},
        {"memory": "lots"},
        {"dtype": "uint9"},
        {"backend": "opencl"},
        {"devices": [0], "backend": "cpu"},
        {"out_nodata": 300, "dtype": "uint8"},
    ],
    ids=str,
)
def test_a_wrong_keyword_is_named(tmp_path, keywords):
    with pytest.raises((ValueError, TypeError), match=next(iter(keywords))):
        gf.process(write(tmp_path / "a.tif"), tmp_path / "out", SMOOTH, **keywords)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("a.tif", {"compress": "deflate", "tiled": True}),
        ("a.tif", {}),
        ("a.jpg", {"driver": "JPEG"}),
        ("a.png", {"driver": "PNG"}),
        ("a.jp2", {"driver": "JP2OpenJPEG", "quality": 100, "reversible": True}),
        ("a.dat", {"driver": "ENVI"}),
    ],
    ids=str,
)
def test_a_truncated_file_fails(tmp_path, name, keywords):
    path = write(tmp_path / name, pixels((1, 600, 500), np.uint8), **keywords)
    os.truncate(path, path.stat().st_size * 2 // 3)
    assert "previous exception" not in failure(path, tile=128)


def test_a_bad_file_fails_alone(tmp_path, caplog):
    write(tmp_path / "in" / "good.tif")
    (tmp_path / "in" / "empty.tif").touch()
    (tmp_path / "in" / "page.tif").write_text("<html>404</html>")
    report = gf.process([tmp_path / "in", tmp_path / "absent.tif"], tmp_path / "out", SMOOTH)
    assert [scene.status for scene in report.scenes] == ["failed", "done", "failed", "failed"]
    assert "absent.tif: there is no such file" in caplog.text
    assert results_in(tmp_path / "out") == ["good.tif"]


@pytest.mark.parametrize(
    ("side", "message"), [(2**31 - 1, "the limits are"), (200_000, "but the file holds")]
)
def test_a_header_that_claims_an_absurd_size(tmp_path, side, message):
    entries = {256: side, 257: side, 258: 8, 259: 8, 262: 1, 273: 8, 278: 1000, 279: 1}
    fields = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in entries.items())
    (path := tmp_path / "a.tif").write_bytes(b"II*\0\x08\0\0\0\x08\0" + fields + bytes(4))
    assert re.search(f"{message}|not recognized|Too (many|large)", failure(path))


def test_an_absurd_virtual_raster(tmp_path):
    (path := tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="999999" rasterYSize="999999">'
        '<VRTRasterBand band="1"/></VRTDataset>'
    )
    assert "the limits are 16,777,216 a side" in failure(path)


def test_the_longest_name(tmp_path):
    assert filtered(write(tmp_path / "a.tif"), output=tmp_path / f"{'n' * 251}.tif").exists()


def test_an_env_in_which_a_session_has_left_its_keys(tmp_path):
    with rasterio.Env():
        rasterio.env.setenv(AWS_ACCESS_KEY_ID="id", AWS_SECRET_ACCESS_KEY="key")
        assert filtered(write(tmp_path / "a.tif")).exists()
