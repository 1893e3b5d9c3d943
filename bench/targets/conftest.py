"""Times gpufilt beside its peers, in turns, and prints each ratio beside its target."""

import shutil
import statistics
import time
from pathlib import Path

import cv2
import pytest

import gpufilt as gf
from bench.mosaics import Mosaic
from gpufilt.backends.threads import thread_count

DATA = Path(__file__).parents[3] / "shared" / "data"

_lines = []


@pytest.fixture(autouse=True)
def _on_the_cpu_with_equal_threads():
    cv2.setNumThreads(thread_count())
    with gf.use_backend("cpu"):
        yield


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip(f"there is no {DATA}")
    return DATA


@pytest.fixture(scope="module")
def mosaic(data):
    return Mosaic(data / "scenes" / "landsat8_b2_uint16.tif")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("mosaics")
    yield path
    shutil.rmtree(path)


@pytest.fixture
def race(benchmark, request):
    """race(ours, {"peer": function}, check): check(our result, *their results) comes first.

    `at_least` is the target for a peer's time over ours, and holds for the first `judged` peers.
    """

    def run(ours, peers, check, *, at_least=None, judged=1, rounds=11):
        check(ours(), *(peer() for peer in peers.values()))
        times = {name: [] for name in peers}

        def time_peers():  # between our rounds, so that a slow moment hits all alike
            for name, peer in peers.items():
                start = time.perf_counter()
                peer()
                times[name].append(time.perf_counter() - start)

        benchmark.pedantic(ours, setup=time_peers, rounds=rounds)
        if benchmark.stats is None:  # --benchmark-disable
            return
        seconds = benchmark.stats.stats.median
        ratios = {name: statistics.median(taken) / seconds for name, taken in times.items()}
        benchmark.extra_info.update(ratios=ratios, at_least=at_least)
        line = f"{seconds * 1e3:9.3f} ms  " + ", ".join(f"{r:.2f}x {p}" for p, r in ratios.items())
        if at_least is not None:
            line += _verdict(f"{at_least:.3g}x", min(list(ratios.values())[:judged]) >= at_least)
        _record(request, line)

    return run


@pytest.fixture
def note(request):
    """note(label, value, at_most=...) prints a figure that is not a ratio of speeds."""

    def add(label, value, *, at_most=None):
        verdict = "" if at_most is None else _verdict(f"at most {at_most:g}", value <= at_most)
        _record(request, f"{value:9.3f} {label}{verdict}")

    return add


def _verdict(target, is_met):
    return f"  (target {target}: {'met' if is_met else 'MISSED'})"


def _record(request, line):
    _lines.append(f"{request.node.name.removeprefix('test_'):48} {line}")


def pytest_terminal_summary(terminalreporter):
    if _lines:
        terminalreporter.section("speed as a multiple of each peer's, and other figures")
    for line in _lines:
        terminalreporter.line(line)
