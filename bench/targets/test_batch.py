"""File to file, on mosaics of a Landsat 8 band whose corner is nodata."""

import os
import subprocess
import sys
from collections import Counter

import pytest

import gpufilt as gf
from bench.mosaics import DEFLATE, TILED, assert_smoothed, smoothed
from bench.serial_share import Sampler, serial_share
from gpufilt.backends.threads import thread_count

SIDE = 10980
SMOOTH = gf.Pipeline().then(gf.gaussian, sigma=2)
SAME = "--dtype=same"
COPY = """
import sys, rasterio
source, output, level, threads = sys.argv[1:]
with rasterio.open(source, num_threads=threads) as scene:
    profile = scene.profile | {"predictor": 2, "zlevel": level, "num_threads": threads}
    with rasterio.open(output, "w", **profile) as copy:
        copy.write(scene.read())
"""

pytestmark = pytest.mark.files


@pytest.fixture(scope="module")
def tiled(mosaic, folder):
    return mosaic.write(folder / "tiled.tif", SIDE, TILED)


def copied(source, output, level):
    output.unlink(missing_ok=True)
    arguments = map(str, (source, output, level, thread_count()))
    subprocess.run([sys.executable, "-c", COPY, *arguments], check=True)


def test_tiled_scene(race, note, tiled, folder):
    race(
        lambda: smoothed(tiled, folder / "ours.tif", SAME),
        {"a rasterio copy": lambda: copied(tiled, folder / "copy.tif", DEFLATE["zlevel"])},
        lambda ours, _: assert_smoothed(tiled, ours),
        at_least=1 / 0.75,
        rounds=7,
    )
    by_gdal = smoothed(tiled, folder / "peer.tif", SAME, f"--co=ZLEVEL={DEFLATE['zlevel']}")
    size = (folder / "ours.tif").stat().st_size / by_gdal.stat().st_size
    note("times the size that GDAL encodes it to", size, at_most=1.1)


@pytest.mark.parametrize("level", [DEFLATE["zlevel"], 6])
def test_encoded_by_gdal(race, tiled, folder, level):
    race(
        lambda: smoothed(tiled, folder / "ours.tif", SAME, f"--co=ZLEVEL={level}"),
        {"a rasterio copy": lambda: copied(tiled, folder / "copy.tif", level)},
        lambda ours, _: assert_smoothed(tiled, ours),
        at_least=1 / 1.25,
        rounds=3,
    )


OTHER_RESULTS = {
    "float32": ([], 1 / 1.4),
    "cog": ([SAME, "--cog"], 1 / 1.5),
    "zstd": ([SAME, "--co=COMPRESS=ZSTD"], None),
    "zstd 1": ([SAME, "--co=COMPRESS=ZSTD", "--co=ZSTD_LEVEL=1"], None),
    "uncompressed": ([SAME, "--co=COMPRESS=NONE"], None),
}


@pytest.mark.parametrize("name", OTHER_RESULTS)
def test_another_kind_of_result(race, note, tiled, folder, name):
    (options, target), ours, plain = OTHER_RESULTS[name], folder / "ours.tif", folder / "peer.tif"
    race(
        lambda: smoothed(tiled, ours, *options),
        {"the plain file in uint16": lambda: smoothed(tiled, plain, SAME)},
        lambda *_: assert_smoothed(tiled, ours),
        at_least=target,
        rounds=3,
    )
    note("times its size", ours.stat().st_size / plain.stat().st_size)


def test_striped_scene(race, mosaic, tiled, folder):
    striped = mosaic.write(folder / "striped.tif", SIDE, DEFLATE)
    race(
        lambda: smoothed(striped, folder / "ours.tif", SAME),
        {"the tiled scene": lambda: smoothed(tiled, folder / "peer.tif", SAME)},
        lambda ours, _: assert_smoothed(striped, ours),
        at_least=1 / 1.3,
        rounds=3,
    )


@pytest.mark.skipif(sys.platform != "linux", reason="the sampler needs Linux")
@pytest.mark.parametrize("cog", [False, True], ids=["plain", "cog"])
def test_where_the_cpu_time_goes(note, tiled, folder, cog):
    output, sampler, reports = folder / "ours.tif", Sampler(folder), []

    def run():
        os.utime(tiled)  # or its digest would be remembered
        reports.append(gf.process(tiled, output, SMOOTH, dtype="same", cog=cog, force=True))

    run()  # the start-up
    counts = sum((sampler.count(run) for _ in range(5)), Counter())
    assert_smoothed(tiled, output)
    note("% is serial or holds the GIL", 100 * serial_share(counts), at_most=3)
    for stage in reports[0].busy:
        note(f"s to {stage}", min(report.scenes[0].stage_seconds[stage] for report in reports))


@pytest.fixture(scope="module")
def huge(mosaic, folder):
    return mosaic.write(folder / "huge.tif", round(SIDE * 10**0.5), TILED)


def run_alone(source, output, backend, cog):
    """Seconds without start-up, and peak resident MiB, of a process that does nothing else."""
    program = (
        "import re, sys, gpufilt as gf, gpufilt.batch.runner;"
        "smooth = gf.Pipeline().then(gf.gaussian, sigma=2);"
        "report = gf.process(*sys.argv[1:3], smooth, dtype='same', memory='512MiB',"
        f" backend={backend!r}, cog={cog});"
        "assert report.done;"
        r"print(report.seconds, re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    output.unlink(missing_ok=True)
    command = [sys.executable, "-c", program, source, output]
    seconds, kibibytes = subprocess.run(command, capture_output=True, check=True).stdout.split()
    assert_smoothed(source, output)
    return float(seconds), int(kibibytes) / 1024


@pytest.mark.parametrize(("backend", "cog"), [("cpu", False), ("cpu", True), ("numpy", False)])
def test_ten_times_the_pixels_in_512_mib(note, tiled, huge, folder, backend, cog):
    seconds, _ = run_alone(tiled, folder / "ours.tif", backend, cog)
    longer, peak = run_alone(huge, folder / "ours.tif", backend, cog)
    note("times the time", longer / seconds, at_most=11)
    note("MiB resident at the peak", peak, at_most=600)
