"""Installs as a user does, outside the checkout, though with the dependencies that are here."""

import os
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
    */rescale.cu | */histogram.cu) ;;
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
    program = "import sys, gpufilt; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = set(run(sys.executable, "-c", program).stdout.split())
    heavy = {"scipy", "rasterio", "pyfftw", "cupy", "dask", "xarray", "click", "rich", "matplotlib"}
    assert "numpy" in loaded
    assert not heavy & loaded
