"""The harness does its job. Nothing here depends on how long anything takes."""

import json
import os
import subprocess
import sys
from collections import defaultdict
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from bench import runs, tables
from bench.__main__ import main
from bench.cases import CASES
from bench.images import texture
from bench.prepared_case import PreparedCase
from bench.recorder import QUICK, Recorder
from bench.runs import Run, Timing
from gpufilt.operators.registry import OPERATORS
from gpufilt.pipeline import calls_of

ROOT = Path(__file__).parents[2]
HOSTILE = "<script>alert(1)</script> [red]\x1b[2J"

every_case = pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * (case.scale == "large")) for case in CASES],
    ids=lambda case: case.name,
)
one_case_of_each_family = pytest.mark.parametrize(
    "case",
    {case.family: case for case in reversed(CASES) if case.scale == "usual"}.values(),
    ids=lambda case: case.name,
)


def harness(*arguments):
    # pytest-benchmark times nothing if it takes itself for a worker of xdist.
    environment = {key: value for key, value in os.environ.items() if "XDIST" not in key}
    command = [sys.executable, "-m", "bench", "run", *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def timing(library="gpufilt", median=0.001, **changes):
    plain = Timing("Linear", "blur", "uint8", 1000, library, "cpu", "host", median, 0, 3, 2_000_000)
    return plain._replace(**changes)


def a_run(*timings, processor="A processor"):
    hardware = {"processor": processor, "threads": 2, "gpu": None}
    return Run("2026-01-02T00:00:00", None, hardware, {}, {"host": 8e9}, list(timings), [processor])


def test_every_operator_is_timed_at_three_scales_beside_a_peer():
    scales = defaultdict(set)
    for case in CASES:
        assert case.peers, case.name
        image = case.scene(texture(64, case.dtypes[0]))
        assert calls_of(case.pipeline(**case.images(image)))[0].name == case.operator
        scales[case.operator].add(case.scale)
    for name in OPERATORS:
        assert scales[name] >= {"small", "usual", "large"} or scales[name] == {None}, name


def test_no_two_cases_share_a_name():
    names = [(case.name, dtype) for case in CASES for dtype in case.dtypes]
    assert len(set(names)) == len(names)


@one_case_of_each_family
def test_a_case_is_right_in_every_place_on_a_gpu(case, cupy, tmp_path):
    reaches_far = case.family in ("Motion", "Spectral", "Segmentation")
    prepared = PreparedCase(case, case.dtypes[0], 72 if reaches_far else 40)
    for placement in ("device", "bus", "file"):
        call = prepared.ours("cuda", placement, tmp_path)
        assert prepared.fault(call.fetch(call.run()), is_ours=True) is None


@every_case
def test_each_check_can_fail(case, tmp_path):
    prepared = PreparedCase(case, case.dtypes[0], 256 if case.scale == "large" else 160)
    call = prepared.ours("cpu", "host", tmp_path)
    results = call.fetch(call.run())
    assert prepared.fault(results, is_ours=True) is None
    for wrong in (
        0 * results[0],
        np.full(results[0].shape, np.nan),
        (1.1 + case.peer_tolerance) * results[0],
    ):
        assert "its result is off by" in prepared.fault([wrong, *results[1:]], is_ours=False)


def test_the_device_is_waited_for_within_the_timed_call(machine, tmp_path):
    call = PreparedCase(CASES[0], "float32", 40).ours("cuda", "device", tmp_path)
    call.run()
    waits, copies = machine.waits, len(machine.copies)
    call.run()
    assert (machine.waits, len(machine.copies)) == (waits + 1, copies)


@pytest.mark.slow
def test_a_run_is_saved_with_all_that_it_was_made_on(tmp_path):
    harness("--output", tmp_path, "--sides=64", "-k", "maximum and uint8")
    (path,) = tmp_path.iterdir()
    saved = json.loads(path.read_text())
    assert (saved["format"], saved["version"]) == ("gpufilt-bench", 1)
    assert {"gpufilt", "numpy", "scipy", "gdal"} <= set(saved["software"])
    assert {row["library"] for row in saved["timings"]} >= {"gpufilt", "OpenCV", "SciPy", "DIPlib"}
    assert len(runs.load(path).timings) == len(saved["timings"])


@pytest.mark.slow
def test_on_a_gpu_three_figures_stay_apart_and_an_emulated_run_is_not_saved(tmp_path):
    chosen = ("--sides=40", "-k", "gaussian and float32 and not difference")
    printed = harness("--output", tmp_path, "-p", "tests.bench.on_the_virtual_gpu", *chosen)
    lines = [
        line for line in printed.splitlines() if line.startswith("gaussian") and "cuda" in line
    ]
    for line, place in zip(lines, ("file to file", "on the device", "with transfers"), strict=True):
        assert place in line
        assert line.split()[-1] in ("cupyx.scipy", "cuCIM") or place == "file to file"
    assert "0 timings were left out" in printed
    assert "not saved" in printed
    assert list(tmp_path.iterdir()) == []


def test_figures_and_losses():
    ours = timing()
    run = a_run(ours, timing("slow", 0.004), timing("fast", 0.0005), timing("small", 1e-6, side=9))
    assert (ours.megapixels_per_second, run.share(ours)) == (1000, 0.25)
    assert tables.ratio(run, ours) == (0.5, "fast")
    assert "ahead of the fastest peer in 0 cases and behind in 1" in tables.verdicts(run)[0]


def test_only_a_size_that_would_be_slow_is_left_out():
    recorder, key = Recorder(QUICK, (1,)), ("blur", "uint8", "gpufilt", "cpu", "host")
    recorder.add(timing(median=0.05))
    assert [recorder.would_be_slow(key, side) for side in (4000, 5000)] == [False, True]
    recorder.add(timing(median=0.01, backend="quicker"))
    assert [recorder.would_be_slow(key, side) for side in (1500, 2000)] == [False, True]


def test_names_from_the_files_stay_text(tmp_path):
    named = timing(family=HOSTILE, case=HOSTILE), timing(HOSTILE, case=HOSTILE)
    files = [a_run(*named, processor=HOSTILE).save(tmp_path), a_run(timing()).save(tmp_path)]
    result = CliRunner().invoke(main, ["compare", *map(str, files), "-o", str(tmp_path / "a.html")])
    assert "<script>alert(1)</script> [red]?[2J" in result.output

    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.update([tag, *dict(attributes)])
    parser.handle_data = texts.append
    parser.feed((tmp_path / "a.html").read_text())
    assert not tags & {"script", "src", "href"}
    assert HOSTILE in texts


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "reads up to 1"),
        ('"median": 0.001', '"median": 0', "not positive"),
        ('"placement": "host"', '"placement": "moon"', "not a whole run"),
        ("}", "", "not a whole run"),
    ],
)
def test_a_file_that_cannot_be_read_is_named(tmp_path, old, new, message):
    path = a_run(timing()).save(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    result = CliRunner().invoke(main, ["compare", str(path), "-o", str(tmp_path / "a.html")])
    assert (result.exit_code, path.name in result.output, message in result.output) == (
        2,
        True,
        True,
    )


def test_stored_runs_still_open():
    stored = [Path(__file__).with_name("stored_v1.json"), *(ROOT / "bench" / "results").iterdir()]
    for path in stored:
        assert len(runs.load(path).timings) == len(json.loads(path.read_text())["timings"]) > 0
