"""The rules of the layout that import-linter cannot see."""

import re
import tomllib
from pathlib import Path

import pytest

from gpufilt.backends.compiled import sources
from gpufilt.backends.primitive import PRIMITIVES
from gpufilt.operators.registry import FAMILIES, by_family

ROOT = Path(__file__).parents[1]
KERNEL_FILES = sorted(path for path in sources.folder().rglob("*") if path.is_file())


def heights():
    """Number each family by its layer in pyproject.toml. The runtime lies below them all.

    The kernels that lay a result out in blocks belong to no family, and build on none.
    """
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    contracts = settings["tool"]["importlinter"]["contracts"]
    (layers,) = (it["layers"] for it in contracts if it["name"] == "Families import downwards")
    numbered = enumerate(reversed(layers), start=1)
    return {"runtime": 0, "blocks": 1} | {
        name: n for n, layer in numbered for name in layer.split(" | ")
    }


def family_of(path):
    return path.resolve().relative_to(sources.folder().resolve()).parts[0]


@pytest.mark.parametrize("file", KERNEL_FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_kernels_include_downwards(file):
    height, own = heights(), family_of(file)
    assert own in ("runtime", "blocks", *FAMILIES)
    for included in re.findall(r'#include "(.+)"', file.read_text(encoding="utf-8")):
        other = family_of(file.parent / included)
        assert other == own or height[other] < height[own], included


def test_every_family_is_presented_and_has_operators():
    packages = {path.parent.name for path in ROOT.glob("gpufilt/operators/*/__init__.py")}
    assert {family for family, entries in by_family().items() if entries} == packages


def test_every_primitive_has_both_implementations():
    assert by_family()  # imports them all
    assert PRIMITIVES
    both = {"reference", "compiled"}
    assert [it.name for it in PRIMITIVES if set(it.implementations) != both] == []
