"""Carries launches and reports from the processes of a command to `python -m tests.virtual_gpu`.

Each is written when it happens, so that none is lost if a process crashes or calls `os._exit`.
"""

import json
import os
from collections import Counter
from pathlib import Path

from tests.virtual_gpu import plug_in
from tests.virtual_gpu.machine import Machine

SETTINGS = "GPUFILT_VIRTUAL_GPU"


class _Journalled(list):
    """A list that also writes a line to the journal for each new item."""

    def __init__(self, path, describe):
        self._path, self._describe = path, describe

    def append(self, item):
        super().append(item)
        with self._path.open("a") as file:
            file.write(json.dumps(self._describe(item)) + "\n")


def start():
    """Give this process the machine that the environment describes."""
    settings = json.loads(os.environ[SETTINGS])
    path = Path(settings.pop("journal"))
    machine = Machine(**settings | {"busy": set(settings["busy"])})
    machine.launches = _Journalled(path, lambda launch: {"launch": launch.device})
    machine.reports = _Journalled(path, lambda text: {"report": text})
    plug_in(machine)


def read(path):
    """Return the number of launches on each GPU, and the reports."""
    entries = list(map(json.loads, path.read_text().splitlines())) if path.exists() else []
    launches = Counter(entry["launch"] for entry in entries if "launch" in entry)
    return launches, [entry["report"] for entry in entries if "report" in entry]
