"""The file format of designs: JSON with the format's name and version, a kind and its fields."""

import json
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..io import atomic

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

T = TypeVar("T", bound="DataclassInstance")

FORMAT = "gpufilt-design"
VERSION = 1

_MAX_BYTES = 2**24  # far above any design, so that an image named by mistake is not read whole


def write(path: str | os.PathLike[str], kind: str, values: Mapping[str, Any]) -> None:
    """Write a design's fields atomically. If `path` is a link, replace the file that it names."""
    content = {"format": FORMAT, "version": VERSION, "kind": kind}
    content |= {name: np.asarray(value).tolist() for name, value in values.items()}
    lines = ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in content.items())
    final = Path(path).resolve()
    try:
        # Its temporary name is its own, so that several processes may save one design at once.
        with atomic.temporary_file(final, f".{os.urandom(4).hex()}") as temporary:
            temporary.write_bytes(f"{{\n{lines}\n}}\n".encode())
            atomic.commit(temporary, final)
    except OSError as error:
        # Name the caller's path, and not the temporary file or the link's target.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def read(path: str | os.PathLike[str], kinds: Mapping[str, type[T]]) -> T:
    """Read a file into the dataclass that `kinds` gives for its kind."""
    with Path(path).open("rb") as file:
        data = file.read(_MAX_BYTES)
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved design: it is not valid JSON ({error})") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f'{path} is not a saved design: it lacks "format": "{FORMAT}"')
    version = content.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} has design format version {version}, and this gpufilt reads up to version "
            f"{VERSION}: upgrade gpufilt"
        )
    try:
        return _from_content(content, kinds)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is a damaged design: {error}") from None


def _from_content(content: dict[str, object], kinds: Mapping[str, type[T]]) -> T:
    version, kind = content.get("version"), content.get("kind")
    if type(version) is not int or version < 1:
        raise ValueError(f"version must be a positive integer, got {version!r}")
    if not isinstance(kind, str) or kind not in kinds:
        raise ValueError(f"kind must be one of {', '.join(kinds)}; got {kind!r}")
    names = [field.name for field in fields(kinds[kind])]
    if missing := [name for name in names if name not in content]:
        raise ValueError(f"it lacks {', '.join(missing)}")
    return kinds[kind](**{name: content[name] for name in names})
