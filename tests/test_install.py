"""Installs as a user does, outside the checkout, though with the dependencies that are here."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gpufilt.backends.compiled import sources

ROOT = Path(__file__).parents[1]
SHIPPED = ("gpufilt", "kernels", "CMakeLists.txt", "pyproject.toml", "README.md")

# `make test` has built every kernel already, so this one compiles few, and quickly.
HASTY_COMPILER = """#!/bin/sh
for argument; do
  shift
  case $argument in
    */copy.cu | */bisect_percentiles.cu | */rescale.cu) ;;
    *.cu) argument=/dev/null ;;
    -O3) argument=-O0 ;;
  esac
  set -- "$@" "$argument"
done
exec c++ "$@"
"""

# Without `site`, which would put the checkout's editable install first.
USE = """
import sys
sys.path[:0] = sys.argv[1:2]
sys.path += sys.argv[2:]
sys.modules["cupy"] = None
import numpy as np, gpufilt as gf
from gpufilt.backends.compiled import sources
assert gf.__file__.startswith(sys.argv[1]) and str(sources.folder()).startswith(sys.argv[1])
for _ in range(2):
    assert gf.stretch(np.array([[1, 2, 3]]), percentiles=(0, 100)).tolist() == [[0, 127.5, 255]]
print(*gf.available_backends(), len([sources.cuda_source(name) for name in sources.kernels()]))
"""


def run(*command, **keywords):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture
def project(tmp_path):
    for name in SHIPPED:
        copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
        (tmp_path / "project").mkdir(exist_ok=True)
        copy(ROOT / name, tmp_path / "project" / name)
    return tmp_path / "project"


def install_and_use(what, folder, compiler):
    options = ("--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--no-compile")
    pip = (sys.executable, "-m", "pip", "install", *options, "--target", folder / "site", what)
    run(*pip, env=os.environ | {"CXX": str(compiler)})
    assert (folder / "site" / "bin" / "gpufilt").exists()
    others = [path for path in sys.path if path and Path(path) != ROOT]
    return run(
        sys.executable, "-S", "-W", "always", "-c", USE, folder / "site", *others, cwd=folder
    )


@pytest.mark.long
@pytest.mark.slow
def test_from_a_git_url(project, tmp_path):
    (compiler := tmp_path / "hasty").write_text(HASTY_COMPILER)
    compiler.chmod(0o755)
    git = ("git", "-C", project, "-c", "user.name=gpufilt", "-c", "user.email=")
    for arguments in (["init"], ["add", "."], ["commit", "-m", "All"]):
        run(*git, *arguments)
    used = install_and_use(f"git+{project.as_uri()}", tmp_path, compiler)
    assert used.stdout == f"cpu numpy {len(sources.kernels())}\n"
    assert "slow" not in used.stderr


TYPED_PROGRAM = """
from typing import Any, assert_type
import numpy as np, xarray as xr, gpufilt as gf
from numpy.typing import NDArray

image: NDArray[np.uint8] = np.zeros((4, 4), np.uint8)
assert_type(gf.gaussian(image, sigma=2, mode="wrap"), NDArray[Any])
assert_type(gf.median(xr.DataArray(image), 3), xr.DataArray)
gf.box(np.ma.masked_equal(image, 0), 3).mask
dy, dx = gf.gradient(image)
assert_type(gf.gradient(image, axes=(0, 1, 2)).z, NDArray[Any])
assert_type(gf.optical_flow(image, image).confidence, NDArray[Any])
assert_type(gf.Pipeline().then(gf.gaussian, 2), gf.Pipeline)
gf.gaussian(image, sgima=2)  # wrong
gf.gaussian(image, sigma="two")  # wrong
gf.gaussian(image)  # wrong
gf.gradient(image).z  # wrong
gf.gausian  # wrong
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "checker",
    [("mypy", "--strict", "--cache-dir=cache"), ("pyright", "--pythonpath", sys.executable)],
    ids=lambda command: command[0],
)
def test_type_checkers_see_the_installed_signatures(project, tmp_path, checker):
    install_and_use(project, tmp_path, "absent")
    (tmp_path / "program.py").write_text(TYPED_PROGRAM)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    environment["PYRIGHT_PYTHON_IGNORE_WARNINGS"] = "1"  # or it looks online for a newer release
    command = [sys.executable, "-m", *checker, "program.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    rejected = set(map(int, re.findall(r"program.py:(\d+)\S*(?: -)? error", done.stdout)))
    lines = enumerate(TYPED_PROGRAM.splitlines(), start=1)
    assert rejected == {number for number, line in lines if "# wrong" in line}, done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("form", ["folder", "wheel"])
def test_with_no_compiler_it_says_once_why_it_is_slow(project, tmp_path, form):
    what = project
    if form == "wheel":  # by way of an sdist
        run(sys.executable, "-m", "build", "-nx", project, env=os.environ | {"CXX": "absent"})
        (what,) = project.glob("dist/*.whl")
    used = install_and_use(what, tmp_path, "absent")
    assert used.stdout == f"numpy {len(sources.kernels())}\n"
    assert used.stderr.count("slow numpy backend, because the cpu backend was not built") == 1


def test_import_is_light():
    program = (
        "import sys; from gpufilt import *; print(*{it.partition('.')[0] for it in sys.modules})"
    )
    loaded = set(run(sys.executable, "-c", program).stdout.split())
    heavy = {"scipy", "rasterio", "pyfftw", "cupy", "dask", "xarray", "click", "rich", "matplotlib"}
    assert "numpy" in loaded
    assert not heavy & loaded


def test_an_operator_loads_only_its_own_family():
    program = "import sys, gpufilt; gpufilt.gaussian([[1.0]], 1); print(*sys.modules)"
    loaded = run(sys.executable, "-c", program).stdout.split()
    assert "gpufilt.operators.linear" in loaded
    assert not {"gpufilt.operators.motion", "gpufilt.design", "gpufilt.batch"} & set(loaded)


def test_a_step_of_the_command_line_loads_only_its_own_family():
    program = "import sys, gpufilt.cli.run as run; run.Recipe().add('box(3)'); print(*sys.modules)"
    loaded = run(sys.executable, "-c", program).stdout.split()
    assert "gpufilt.operators.linear" in loaded
    assert not {"gpufilt.operators.motion", "gpufilt.design"} & set(loaded)


def test_threads_may_be_the_first_to_ask_for_operators():
    program = """
import sys, gpufilt
from concurrent.futures import ThreadPoolExecutor
sys.setswitchinterval(1e-6)
with ThreadPoolExecutor(16) as pool:
    assert all(pool.map(lambda name: getattr(gpufilt, name), gpufilt.__all__))
"""
    run(sys.executable, "-c", program)
