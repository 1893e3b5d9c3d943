"""The limits on size and on memory hold however a file is named or laid out."""

import json
import re
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.io.reader import Raster
from tests.support.rasters import SMOOTH, command, failure, filtered, pixels, read, write, write_vrt

PEAK_MIB = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss >> 10)
"""


def sparse(path, side, count=1, dtype="uint8", **options):
    size = {"width": side, "height": side, "count": count, "dtype": dtype}
    rasterio.open(path, "w", "GTiff", **size, sparse_ok=True, **options).close()
    return path


@pytest.mark.parametrize(
    "form",
    [
        "/vsizip/{0}/a.zip/a.tif",
        "zip://{0}/a.zip!a.tif",
        "GTIFF_DIR:1:{0}/a.tif",
        "GTIFF_DIR:1:/vsizip/{0}/a.zip/a.tif",
        "{0}/a.zarr",
        'ZARR:"{0}/a.zarr":/a',
    ],
)
def test_a_header_that_claims_too_much_under_any_name(tmp_path, form):
    path = sparse(tmp_path / "a.tif", 200_000, tiled=True, blockxsize=4096, blockysize=4096)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(path, "a.tif")
        archive.writestr("a large neighbour", bytes(5_000_000))
    (tmp_path / "a.zarr").mkdir()
    array = {"zarr_format": 2, "shape": [200_000] * 2, "chunks": [512] * 2, "dtype": "|u1"}
    array |= {"compressor": None, "fill_value": 0, "filters": None, "order": "C"}
    (tmp_path / "a.zarr" / ".zarray").write_text(json.dumps(array))
    with pytest.raises(ValueError, match="but the file holds"):
        Raster(form.format(tmp_path))
    assert Raster(f"vrt://{path}").shape == (1, 200_000, 200_000)


@pytest.mark.parametrize("is_behind_a_vrt", [False, True])
def test_one_strip_that_does_not_fit_is_refused_unread(tmp_path, is_behind_a_vrt):
    path = sparse(tmp_path / "a.tif", 12_000, dtype="uint16", blockysize=12_000, compress="lzw")
    if is_behind_a_vrt:
        path = write_vrt(tmp_path / "a.vrt", "a.tif", shape=(12_000, 12_000))
    assert re.search(r"strips or tiles are large.*give --memory", failure(path, memory="64MiB"))


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_one_strip_that_fits(tmp_path, dtype):
    image = pixels((1, 2100, 600), dtype)
    path = write(tmp_path / "a.tif", image, blockysize=2100, compress="deflate")
    assert_allclose(read(filtered(path, memory="16MiB")), SMOOTH(image), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems count the peak in other units")
@pytest.mark.parametrize(
    ("count", "side", "rows"), [(1, 9000, 9000), (3, 5000, 5000), (1, 13000, 6500)]
)
def test_the_memory_that_large_strips_ask_for_is_enough(tmp_path, count, side, rows):
    image = np.random.default_rng(0).integers(0, 65535, (count, side, side), np.uint16)
    path = write(tmp_path / "a.tif", image, blockysize=rows, compress="packbits")
    message = failure(path, gf.Pipeline().then("box", 3), memory="64MiB", dtype="same")
    asked = int(re.search(r"--memory (\d+)MiB", message)[1])
    run = ["-m", "gpufilt", "run", path, "-o", tmp_path / "b.tif", "-f", "box(3)", "-q"]
    options = ["--memory", f"{asked}MiB", "--dtype", "same", "--co", "COMPRESS=NONE"]
    peak = subprocess.check_output([sys.executable, "-c", PEAK_MIB, sys.executable, *run, *options])
    assert int(peak) < asked + 200


def test_a_preview_reads_only_the_bands_that_it_shows(tmp_path):
    path = sparse(tmp_path / "a.tif", 256, count=100, interleave="band")
    run = ("run", path, "-o", tmp_path / "b.tif", "-f", "box(3)", "--dtype", "same")
    command(*run, "--preview", tmp_path / "first.png")
    tracemalloc.start()
    try:
        command(*run, "--preview", tmp_path / "second.png")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 10 * (3 * 256 * 256 * 8)
