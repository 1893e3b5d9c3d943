"""Saved designs: JSON that names its format, its version and the kind of design."""

import json
import os
from dataclasses import fields
from pathlib import Path

import numpy as np

from . import results
from .results import Design

FORMAT = "gpufilt-design"
VERSION = 1

_MAX_BYTES = 2**24  # far above any design, so that an image named by mistake is not read whole
_KINDS = {cls.kind: cls for cls in Design.__subclasses__() if cls.__module__ == results.__name__}


def save(design: Design, path: str | os.PathLike[str]) -> None:
    content = {"format": FORMAT, "version": VERSION, "kind": design.kind}
    content |= {f.name: np.asarray(getattr(design, f.name)).tolist() for f in fields(design)}
    lines = ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in content.items())

    # Written aside and renamed, so that a full disk does not cost the file that was there.
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}")
    try:
        draft.write_bytes(f"{{\n{lines}\n}}\n".encode())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def load(path: str | os.PathLike[str]) -> Design:
    """Read a design that ``design.save(path)`` or ``gpufilt design -o`` wrote.

    Parameters
    ----------
    path : str or path
        A JSON file, in UTF-8, UTF-16 or UTF-32.

    Returns
    -------
    Design
        Equal to the one saved, to the last bit.

    Raises
    ------
    ValueError
        If the file is no design, is damaged, or has a newer format.

    Examples
    --------
    >>> import tempfile
    >>> from gpufilt.design import gradient
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gradient(3, denominator=16).save(f"{folder}/scharr.json")
    ...     load(f"{folder}/scharr.json").smoother * 16
    array([ 3., 10.,  3.])
    """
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
        return _from_content(content)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is a damaged design: {error}") from None


def _from_content(content: dict[str, object]) -> Design:
    version, kind = content.get("version"), content.get("kind")
    if type(version) is not int or version < 1:
        raise ValueError(f"version must be a positive integer, got {version!r}")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(_KINDS)}; got {kind!r}")
    names = [field.name for field in fields(_KINDS[kind])]
    if missing := [name for name in names if name not in content]:
        raise ValueError(f"it lacks {', '.join(missing)}")
    return _KINDS[kind](**{name: content[name] for name in names})
