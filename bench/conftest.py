"""The harness's options, and what it does at the end of a run."""

from pathlib import Path

import pytest

from bench import machine, tables
from bench.recorder import FULL, QUICK, Recorder


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="all cases, and more sizes and rounds")
    parser.addoption("--sides", help="time these sizes, such as 512,2048")
    parser.addoption("--save-in", type=Path, help="the folder for the run's file")


def pytest_configure(config):
    sides = config.getoption("--sides")
    sides = sides and tuple(sorted(map(int, sides.split(","))))
    config.recorder = Recorder(FULL if config.getoption("--full") else QUICK, sides)


@pytest.fixture
def recorder(pytestconfig):
    return pytestconfig.recorder


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    if not config.recorder.timings:
        return
    run = config.recorder.run()
    folder = config.getoption("--save-in")
    if machine.is_emulated():
        outcome = "The GPU was emulated, so these times mean nothing and are not saved."
    else:
        outcome = (
            f"Saved as {run.save(folder)}" if folder else "Not saved: --save-in names no folder."
        )
    terminalreporter.section("gpufilt beside the fastest peer")
    tables.print_table([run])
    terminalreporter.line(f"{len(run.left_out)} timings were left out; the file says why.")
    terminalreporter.line(outcome)
