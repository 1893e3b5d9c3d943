"""Many small scenes go to worker processes, and nothing else changes."""

import sys

import pytest
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.batch import subprocesses
from tests.support.rasters import SMOOTH, pixels, read, write

COUNT = 12


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Return a function that runs a batch, and gives its report and how many scenes ran here."""
    monkeypatch.setattr(subprocesses, "_MIN_SCENES_PER_PROCESS", 4)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "numpy.py").write_text("raise ImportError")  # the data's folder holds no modules
    monkeypatch.setattr("sys.path", [path for path in sys.path if path])
    for index in range(COUNT):
        write(tmp_path / "in" / f"{index}.tif", pixels(seed=index))
    here, original = [], subprocesses.run_scene
    monkeypatch.setattr(subprocesses, "run_scene", lambda *a: here.append(a) or original(*a))

    def run(pipeline=SMOOTH):
        report = gf.process("in", "out", pipeline, jobs=3, memory="2GiB", backend="cpu")
        for index in range(COUNT):
            expected = pipeline(pixels(seed=index), backend="cpu")
            assert_allclose(read(f"out/{index}.tif"), expected, rtol=1e-6)
        return report, len(here)

    return run


@pytest.fixture
def started(monkeypatch):
    processes, original = [], subprocesses._start_worker
    monkeypatch.setattr(
        subprocesses, "_start_worker", lambda: processes.append(original()) or processes[-1]
    )
    return processes


def test_they_share_the_work_and_end_with_the_batch(run, started, tmp_path):
    (tmp_path / "in" / "0 corrupt.tif").write_text("nothing")
    report, done_here = run()
    assert (len(report.done), len(report.failed)) == (COUNT, 1)
    assert done_here <= COUNT
    assert [process.returncode for process in started] == [0, 0]


def test_the_scenes_of_one_that_dies_are_done_here(run, started, monkeypatch):
    start = subprocesses._start_worker

    def doomed():
        (process := start()).kill()
        return process

    monkeypatch.setattr(subprocesses, "_start_worker", doomed)
    report, done_here = run()
    assert len(report.done) == done_here == COUNT


def test_the_scenes_that_one_leaves_half_done_are_done_here(run, monkeypatch, tmp_path):
    (tmp_path / "modules").mkdir()
    (tmp_path / "modules" / "sitecustomize.py").write_text(
        "import os; os.fsync = lambda descriptor: os._exit(9)"
    )
    monkeypatch.setattr("sys.path", [str(tmp_path / "modules"), *sys.path])
    report, done_here = run()
    assert len(report.done) == done_here == COUNT
    assert len(list((tmp_path / "out").iterdir())) == COUNT


def test_a_callback_keeps_the_batch_in_this_process(run, started):
    steps = []
    run(gf.Pipeline().then(gf.perona_malik, 0.2, progress=lambda *done: steps.append(done)))
    assert started == []
    assert steps
