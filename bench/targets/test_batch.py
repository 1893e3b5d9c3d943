"""File to file, on mosaics of a Landsat 8 band whose corner is nodata."""

import shutil
import subprocess
import sys

import cv2
import numpy as np
import pytest
import rasterio
import rasterio.shutil

import gpufilt as gf
from bench.mosaics import DEFLATE, TILED, Mosaic
from gpufilt.backends.threads import thread_count

SIDE = 10980
SMOOTH = gf.Pipeline().then(gf.gaussian, sigma=2)

pytestmark = pytest.mark.files


@pytest.fixture(scope="module")
def mosaic(data):
    return Mosaic(data / "scenes" / "landsat8_b2_uint16.tif")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("mosaics")
    yield path
    shutil.rmtree(path)


@pytest.fixture(scope="module")
def tiled(mosaic, folder):
    return mosaic.write(folder / "tiled.tif", SIDE, TILED)


def smoothed(source, output, **keywords):
    output.unlink(missing_ok=True)
    assert gf.process(source, output, SMOOTH, dtype="same", **keywords).done
    return output


def assert_smoothed(source, result):
    """In a window across several pieces, by normalised convolution in OpenCV."""
    with rasterio.open(source) as before, rasterio.open(result) as after:
        window = ((0, min(before.height, 1500)), (0, min(before.width, 2500)))
        image, actual = before.read(1, window=window), after.read(1, window=window)
    sums = [
        cv2.GaussianBlur(a.astype(np.float32), (17, 17), 2, borderType=cv2.BORDER_REFLECT)
        for a in (image, image > 0)
    ]
    expected = np.divide(*sums, out=np.zeros_like(sums[0]), where=image > 0)
    assert np.abs(actual - expected)[:-8, :-8].max() <= 0.51


@pytest.mark.parametrize("level", [DEFLATE["zlevel"], 6], ids=["our level", "GDAL's level"])
def test_tiled_scene(race, tiled, folder, level):
    def copy():
        threads = thread_count()
        with rasterio.open(tiled, num_threads=threads) as source:
            profile = source.profile | TILED | {"num_threads": threads, "zlevel": level}
            with rasterio.open(folder / "copy.tif", "w", **profile) as output:
                output.write(source.read())

    race(
        lambda: smoothed(tiled, folder / "ours.tif", creation_options={"ZLEVEL": level}),
        {"a rasterio copy": copy},
        lambda ours, _: assert_smoothed(tiled, ours),
        at_least=1 / 1.25,
        rounds=3,
    )


def test_striped_scene(race, mosaic, tiled, folder):
    striped = mosaic.write(folder / "striped.tif", SIDE, DEFLATE)
    race(
        lambda: smoothed(striped, folder / "ours.tif"),
        {"the tiled scene": lambda: smoothed(tiled, folder / "peer.tif")},
        lambda ours, _: assert_smoothed(striped, ours),
        at_least=1 / 1.3,
        rounds=3,
    )


def test_1000_chips(race, mosaic, folder):
    chips, ours, theirs = (folder / name for name in ("chips", "ours", "theirs"))
    chips.mkdir()
    for index in range(1000):
        mosaic.write(chips / f"{index:03}.tif", 256, TILED, (index // 32 * 97, index % 32 * 131))

    def batch():
        shutil.rmtree(ours, ignore_errors=True)
        assert len(gf.process(chips, ours, SMOOTH, dtype="same").done) == 1000

    def loop():
        shutil.rmtree(theirs, ignore_errors=True)
        theirs.mkdir()
        for chip in sorted(chips.iterdir()):
            with rasterio.open(chip) as source:
                image, profile = source.read(1), source.profile | TILED
            with rasterio.open(theirs / chip.name, "w", **profile) as output:
                output.write(cv2.GaussianBlur(image, (17, 17), 2, borderType=cv2.BORDER_REFLECT), 1)

    race(
        batch,
        {"a rasterio and OpenCV loop": loop},
        lambda *_: assert_smoothed(chips / "005.tif", ours / "005.tif"),
        at_least=1,
        rounds=3,
    )


@pytest.fixture(scope="module")
def huge(mosaic, folder):
    return mosaic.write(folder / "huge.tif", round(SIDE * 10**0.5), TILED)


def run_alone(source, output, backend):
    """Seconds without start-up, and peak resident MiB, of a process that does nothing else."""
    program = (
        "import re, sys, gpufilt as gf, gpufilt.batch.runner;"
        "smooth = gf.Pipeline().then(gf.gaussian, sigma=2);"
        "report = gf.process(*sys.argv[1:3], smooth, dtype='same', memory='512MiB',"
        " backend=sys.argv[3]);"
        "assert report.done;"
        r"print(report.seconds, re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    output.unlink(missing_ok=True)
    command = [sys.executable, "-c", program, source, output, backend]
    seconds, kibibytes = subprocess.run(command, capture_output=True, check=True).stdout.split()
    assert_smoothed(source, output)
    return float(seconds), int(kibibytes) / 1024


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_ten_times_the_pixels_in_512_mib(note, tiled, huge, folder, backend):
    seconds, _ = run_alone(tiled, folder / "ours.tif", backend)
    longer, peak = run_alone(huge, folder / "ours.tif", backend)
    note("times the time", longer / seconds, at_most=11)
    note("MiB resident at the peak", peak, at_most=800)
