"""Apply each seeded fault to a copy of the checkout, and show that a test fails."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from tests.seeded_faults.faults import FAULTS
from tests.virtual_gpu import cache

ROOT = Path(__file__).parents[2]
COPIED = ("bench", "gpufilt", "kernels", "tests", "conftest.py", "pyproject.toml")
TESTS_FAILED = 1  # pytest's status; a test that cannot be collected gives another


@contextmanager
def copy_with(edits):
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in COPIED:
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, copy / name)
        cache.FOLDER.mkdir(parents=True, exist_ok=True)
        (copy / "build").symlink_to(ROOT / "build")  # what is compiled is kept by its content
        # An editable install's import hook would lead back to the checkout.
        for hook in (type(finder).__module__ for finder in sys.meta_path):
            if "gpufilt" in hook:
                (copy / f"{hook}.py").touch()
        for edit in edits:
            (copy / edit.file).write_text(edit.applied(ROOT))
        yield copy


def run_tests(tests, edits=()):
    """Return pytest's exit status and its output."""
    with copy_with(edits) as copy:
        command = [sys.executable, "-m", "pytest", "-qx", "--tb=line", "-rfE", *tests]
        environment = os.environ | {"PYTHONPATH": str(copy), "COLUMNS": "260"}
        done = subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def is_caught(name):
    status, output = run_tests(FAULTS[name].tests, FAULTS[name].edits)
    failure = re.search(r"^(?:FAILED|ERROR) (.*)", output, re.MULTILINE)
    caught = status == TESTS_FAILED and failure is not None
    verdict = f"caught by {failure[1]}" if caught else f"NOT CAUGHT\n{output}"
    print(f"{name}: {FAULTS[name].description}\n    {verdict}", flush=True)
    return caught


def main():
    parser = argparse.ArgumentParser("python -m tests.seeded_faults", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(FAULTS)}; by default all")
    names = parser.parse_args().names or list(FAULTS)
    if unknown := set(names) - set(FAULTS):
        parser.error(f"there is no fault {min(unknown)}")

    status, output = run_tests(dict.fromkeys(test for name in names for test in FAULTS[name].tests))
    if status:
        sys.exit(f"{output}\nThe tests fail even without a seeded fault.")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        caught = sum(pool.map(is_caught, names))
    print(f"{caught} of {len(names)} seeded faults are caught")
    sys.exit(caught < len(names))


if __name__ == "__main__":
    main()
