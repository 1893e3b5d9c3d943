"""Runs the tests of batches with the newest Python and dependencies, and with the oldest.

    python -m tests.other_versions FOLDER [newest | oldest] [PYTEST ARGUMENTS]

Rasterio's wheels bring their own GDAL, so these tests are the ones that versions change. The two
environments are kept in FOLDER. They borrow the CPU library of the Python that runs this.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from gpufilt.backends.cpu.backend import _library_folder

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
TESTS = [f"tests/{name}" for name in ("io", "streaming", "batch", "cli", "recipes")]
EXTRAS = ("dask", "plot")
TOOLS = ("hypothesis", "opencv-python-headless", "pytest", "pytest-xdist", "rioxarray")
READERS = ("rio-cogeo", "tifffile[codecs]")
"""They check what gpufilt has encoded."""


def find_pythons():
    """Map the version of each supported Python on the path, or under pyenv, to its program."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    programs = (path for folder in folders for path in folder.glob("python3.*"))
    least = tuple(map(int, re.findall(r"\d+", PROJECT["requires-python"])))
    found = {sys.version_info[:2]: Path(sys.executable)}
    for program in programs:
        if match := re.fullmatch(r"python3\.(\d+)", program.name):
            version = (3, int(match[1]))
            if version >= least and version not in found and _works(program):
                found[version] = program
    return found


def _works(program):
    """Return whether a Python can make an environment. A shim of pyenv's may not even start."""
    return subprocess.run([program, "-c", "import ensurepip"], capture_output=True).returncode == 0


def requirements(age):
    """Return the declared dependencies, which for "oldest" are pinned to their minimums."""
    optional = PROJECT["optional-dependencies"]
    declared = [*PROJECT["dependencies"], *(it for extra in EXTRAS for it in optional[extra])]
    return [it.replace(">=", "==") for it in declared] if age == "oldest" else declared


def set_up(age, base_python, folder):
    """Make or update an environment that imports this checkout, and return its Python."""
    python = folder / "bin" / "python"
    if not python.exists():
        subprocess.run([base_python, "-m", "venv", folder], check=True)
    install = [python, "-m", "pip", "install", "-q", "--disable-pip-version-check", "--no-compile"]
    upgrade = ["--upgrade", "--upgrade-strategy=eager"] * (age == "newest")
    checkout = ["--config-settings=wheel.cmake=false", "-e", ROOT]
    subprocess.run(
        [*install, *upgrade, *requirements(age), *TOOLS, *READERS, *checkout], check=True
    )
    (packages,) = folder.glob("lib/python*/site-packages")
    shutil.copytree(_library_folder(), packages / "gpufilt" / "lib", dirs_exist_ok=True)
    return python


def main(folder, *arguments):
    pythons = find_pythons()
    versions = {"newest": max(pythons), "oldest": min(pythons)}
    if arguments and arguments[0] in versions:
        versions, arguments = {arguments[0]: versions[arguments[0]]}, arguments[1:]
    failed = []
    for age, version in versions.items():
        name = f"{age}-{version[0]}.{version[1]}"
        print(f"Python {version[0]}.{version[1]}, with the {age} dependencies", flush=True)
        python = set_up(age, pythons[version], Path(folder).absolute() / name)
        if subprocess.run([python, "-m", "pytest", *TESTS, *arguments], cwd=ROOT).returncode:
            failed.append(name)
    return f"tests failed in {' and '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
