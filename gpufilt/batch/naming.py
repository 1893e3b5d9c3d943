"""Names the results of a batch within its output folder."""

import hashlib
import itertools
import os
import re
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..io import paths


def name_results(inputs: Sequence[str]) -> dict[str, Path]:
    """Return a relative path for the result of each input, and no two alike.

    A result has its input's name with `.tif`. Inputs that would share one also keep their folders
    below the one that they have in common, then their extensions, and at last get a digest.
    """
    results = {name: Path(plain_name(name)) for name in inputs}
    longer = {}
    for group in _find_collisions(results):
        splits = [paths.split(name) for name in group]
        shared = _count_shared([folders for folders, _ in splits])
        for name, (folders, last) in zip(group, splits, strict=True):
            folder = Path(*folders[shared:])
            results[name] = folder / results[name]
            longer[name] = (
                folder / f"{last.removesuffix('.tif')}.tif",
                folder / f"{paths.stem(name)}_{_digest(name)}.tif",
            )
    for attempt in (0, 1):
        for group in _find_collisions(results) if longer else ():
            results |= {name: longer[name][attempt] for name in group if name in longer}
    return results


def plain_name(name: str) -> str:
    """Return the name of an input's result, where no other input has the same."""
    return f"{paths.stem(name)}.tif"


def _find_collisions(results: Mapping[str, Path]) -> list[list[str]]:
    ignores_case = sys.platform in ("darwin", "win32")
    groups = defaultdict(list)
    for name, result in results.items():
        groups[str(result).casefold() if ignores_case else str(result)].append(name)
    return [group for group in groups.values() if len(group) > 1]


def _count_shared(lists: list[list[str]]) -> int:
    """Return the number of leading items that all the lists have in common."""
    agree = (len(set(items)) == 1 for items in zip(*lists, strict=False))
    return sum(itertools.takewhile(bool, agree))


def _digest(name: str) -> str:
    """Tell apart names that differ in their queries, in too few digits to give a signature away."""
    name = re.sub(r"://[^/@]*@", "://", paths.absolute(name))
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:10]
