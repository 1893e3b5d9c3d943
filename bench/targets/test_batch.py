"""File to file, on mosaics of a Landsat 8 band whose corner is nodata."""

import subprocess
import sys

import pytest
import rasterio
import rasterio.shutil

import gpufilt as gf
from bench.mosaics import DEFLATE, TILED, assert_smoothed
from gpufilt.backends.threads import thread_count

SIDE = 10980
SMOOTH = gf.Pipeline().then(gf.gaussian, sigma=2)

pytestmark = pytest.mark.files


@pytest.fixture(scope="module")
def tiled(mosaic, folder):
    return mosaic.write(folder / "tiled.tif", SIDE, TILED)


def smoothed(source, output, **keywords):
    output.unlink(missing_ok=True)
    assert gf.process(source, output, SMOOTH, dtype="same", **keywords).done
    return output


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
