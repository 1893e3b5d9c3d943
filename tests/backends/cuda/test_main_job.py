"""Whole commands in a fresh process, where nothing is imported or compiled ahead of the threads."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpufilt as gf
from tests.support.rasters import read

ROOT = Path(__file__).parents[3]

pytestmark = pytest.mark.usefixtures("virtual_gpus")


def on_gpus(count, *arguments):
    """Run Python on virtual GPUs, and return how many launches each had."""
    line = [sys.executable, "-m", "tests.virtual_gpu", "--gpus", count, *arguments]
    done = subprocess.run(list(map(str, line)), cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Exception ignored" not in done.stderr
    return list(map(int, re.findall(r"(\d+) launches on GPU", done.stderr)))


def test_the_demo_runs_on_a_gpu(tmp_path):
    (launches,) = on_gpus(1, "-m", "gpufilt", "demo", tmp_path)
    expected = gf.gaussian(read(tmp_path / "scene.tif"), 2, nodata=0, backend="cpu")
    assert launches > 1
    assert_allclose(read(tmp_path / "smooth.tif"), expected, rtol=1e-5)


def test_two_gpus_share_a_landsat_scene(data, tmp_path):
    scene, report = data / "scenes" / "landsat7_rgb_collar.tif", tmp_path / "report.json"
    steps = "-f", "gaussian(sigma=2)", "-f", "gradient_magnitude"
    options = "--backend", "cuda", "--devices", "0,1", "--tile", 256, "--report", report
    shares = on_gpus(2, "-m", "gpufilt", "run", scene, "-o", tmp_path / "a.tif", *steps, *options)
    assert min(shares) > sum(shares) / 5
    assert json.loads(report.read_text())["scenes"][0]["devices"] == [0, 1]

    pipeline = gf.Pipeline().then(gf.gaussian, 2).then(gf.gradient_magnitude)
    gf.process(scene, tmp_path / "b.tif", pipeline, backend="cpu")
    expected = read(tmp_path / "b.tif")
    assert 0.1 < np.isnan(expected).mean() < 0.5
    assert_allclose(read(tmp_path / "a.tif"), expected, atol=2e-4)


def test_threads_touch_no_module_that_cupy_loads_lazily(tmp_path):
    """Python's LazyLoader is not thread-safe before 3.11.9 and 3.12.3."""
    (script := tmp_path / "script.py").write_text(
        """
import sys, numpy as np, cupy, gpufilt as gf
def lazy():
    return {name for name, it in sys.modules.items() if type(it).__name__ == "_LazyModule"}
before = lazy()
gf.correlate(np.ones((40, 40), np.uint8), np.eye(3), method="fft", backend="cuda")
assert before and lazy() == before
"""
    )
    on_gpus(1, script)


def test_a_forked_child_leaves_the_gpu_to_its_parent(tmp_path):
    (script := tmp_path / "script.py").write_text(
        """
import gc, os, warnings, numpy as np, gpufilt as gf
image = np.ones((40, 40), np.uint8)
def work():
    assert np.allclose(gf.correlate(image, np.eye(3), method="fft", backend="cuda"), 3)
work()
if not (child := os.fork()):
    gc.collect()
    with warnings.catch_warnings(record=True) as caught:
        is_right = np.allclose(gf.box(np.ones((1024, 1024), np.uint8), 3), 1)
    os._exit(0 if is_right and len(caught) == 1 and "'spawn'" in str(caught[0].message) else 1)
assert os.waitpid(child, 0)[1] == 0
work()
"""
    )
    on_gpus(1, script)
