"""Batches that are bound by opening or by decoding their sources, as whole processes."""

import itertools
import json
import subprocess
import sys

import pytest
import rasterio.shutil

from bench.mosaics import TILED, assert_smoothed, smoothed
from gpufilt.backends.threads import thread_count

CHIPS = 1000
SIDE = 10980
LIKE_SENTINEL_2 = {"blockxsize": 1024, "blockysize": 1024, "quality": 100, "reversible": True}

LOOP = """
import json, sys, pathlib, cv2, rasterio
chips, results = map(pathlib.Path, sys.argv[1:3])
layout = json.loads(sys.argv[3])
cv2.setNumThreads(int(sys.argv[4]))
results.mkdir()
for chip in sorted(chips.iterdir()):
    with rasterio.open(chip) as source:
        image, profile = source.read(1), source.profile | layout
    with rasterio.open(results / chip.name, "w", **profile) as output:
        output.write(cv2.GaussianBlur(image, (17, 17), 2, borderType=cv2.BORDER_REFLECT), 1)
"""
DECODE = """
import sys, rasterio
with rasterio.Env(GDAL_NUM_THREADS=sys.argv[2]), rasterio.open(sys.argv[1]) as source:
    source.read()
"""

pytestmark = pytest.mark.files


def python(*arguments):
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)


@pytest.fixture
def new_path(folder, request):
    """Return a function that names a new output, so that no round times the deleting of one."""
    numbers = itertools.count()
    return lambda suffix="": folder / f"{request.node.name}_{next(numbers)}{suffix}"


def test_1000_chips(race, mosaic, folder, new_path):
    (chips := folder / "chips").mkdir()
    for index in range(CHIPS):
        mosaic.write(chips / f"{index:03}.tif", 256, TILED, (index // 32 * 97, index % 32 * 131))

    def loop():
        python("-c", LOOP, chips, results := new_path(), json.dumps(TILED), thread_count())
        return results

    def check(ours, theirs):
        assert len(list(ours.iterdir())) == len(list(theirs.iterdir())) == CHIPS
        assert_smoothed(chips / "005.tif", ours / "005.tif")

    race(
        lambda: smoothed(chips, new_path(), "--dtype=same"),
        {"a rasterio and OpenCV loop": loop},
        check,
        at_least=1.5,
        rounds=5,
    )


def test_jpeg_2000_band(race, mosaic, folder, new_path):
    tiled, band = mosaic.write(folder / "band.tif", SIDE, TILED), folder / "band.jp2"
    rasterio.shutil.copy(tiled, band, driver="JP2OpenJPEG", **LIKE_SENTINEL_2)
    race(
        lambda: smoothed(band, new_path(".tif"), "--dtype=same"),
        {"decoding it alone": lambda: python("-c", DECODE, band, thread_count())},
        lambda ours, _: assert_smoothed(tiled, ours),
        at_least=1 / 1.3,
        rounds=3,
    )
