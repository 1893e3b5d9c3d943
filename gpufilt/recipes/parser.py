"""Parses steps that are written as Python calls. The text is never evaluated."""

import ast
import csv
import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..batch import provenance
from ..io import paths
from ..io.identity.source import Identity, open_aux_input
from ..io.redaction import redact
from ..pipeline import Pipeline, bind_call
from .mask_files import read_mask
from .text import as_latin_1, read_lines, strip_comment

_NAMED_NUMBERS = {"nan": math.nan, "inf": math.inf}
_MAX_CHARACTERS = 1 << 20


class Recipe:
    """A pipeline that is built from text, with the description of its steps for a result's tag."""

    def __init__(self) -> None:
        self.pipeline = Pipeline()
        self.described: list[provenance.Json] = []
        self.aux_sources: list[Identity] = []
        """The identity of each raster that a step reads."""
        self.files: list[str] = []
        """The recipes and the mask files that were read."""

    def add_file(self, path: Path) -> None:
        """Add the steps in a file, one a line. Files that they name are sought beside it first."""
        lines = read_lines(path)
        self.files.append(str(path))
        if not lines:
            raise ValueError(f"{path} holds no steps")
        for number, line in lines:
            try:
                self.add(_unquote_cell(line), path.parent)
            except (ValueError, TypeError) as error:
                raise ValueError(f"{path}, line {number}: {error}") from None

    def add(self, text: str, folder: Path = Path()) -> None:
        """Add a step such as "gaussian(sigma=2)".

        Files that it names are sought in `folder` first.
        """
        decoded = as_latin_1(text)
        try:
            self._add(decoded, folder)
        except (ValueError, TypeError) as error:
            if strip_comment(decoded) == strip_comment(text):
                raise
            # A wrong guess at the code page can only lead to a file that does not exist.
            advice = "the step is not UTF-8, and was read as Latin-1; save the file as UTF-8"
            raise ValueError(f"{error} ({advice})") from None

    def _add(self, text: str, folder: Path) -> None:
        call = bind_call(*_parse_call(text))
        loaded, files = dict(call.arguments), {}
        if (entry := call.operator) is not None:
            for name, value in call.arguments.items():
                if name in entry.masks and _names_a_file(value, folder):
                    loaded[name], files[name] = self._load_masks(value, name, folder)
                elif name in entry.images and value not in entry.words:
                    loaded[name], files[name] = self._open_images(value, name, folder)
        self.pipeline = self.pipeline.then(call.name, **loaded)
        self.described.append(provenance.describe_step(call._replace(arguments=loaded), files))

    def _load_masks(self, value: Any, argument: str, folder: Path) -> tuple[Any, provenance.Json]:
        """Return the value with each file's content in place of its name, and its description."""
        if isinstance(value, list | tuple):
            pairs = (self._load_masks(item, argument, folder) for item in value)
            masks, files = zip(*pairs, strict=True)
            if argument == "taps_per_axis":  # a row or a column of a table is a list of taps
                masks = tuple(_flatten_line(mask) for mask in masks)
            return list(masks), list(files)
        if not isinstance(value, str):
            return value, value
        path = _locate(value, folder)
        self.files.append(str(path))
        try:
            return read_mask(path), provenance.describe_file(path)
        except OSError as error:
            shown = redact(value)
            raise ValueError(f"{argument}={shown!r} cannot be read: {error.strerror}") from None

    def _open_images(self, value: Any, argument: str, folder: Path) -> tuple[Any, Any]:
        """Return the value twice: with a `Raster` in place of each name, and with its identity."""
        if value and isinstance(value, list | tuple) and all(isinstance(v, str) for v in value):
            pairs = (self._open_images(item, argument, folder) for item in value)
            rasters, sources = zip(*pairs, strict=True)
            return rasters, sources
        if not isinstance(value, str):
            return value, value
        try:
            name = str(_locate(value, folder)) if paths.is_path(value) else value
            raster, source = open_aux_input(name)
        except ValueError as error:
            raise ValueError(f"{argument}={redact(value)!r} cannot be read: {error}") from None
        self.aux_sources.append(source)
        return raster, source


def _unquote_cell(line: str) -> str:
    """Undo what a spreadsheet does to a line: quotes around a comma, and empty cells beside it."""
    line = line.strip(" \t,;")
    return next(csv.reader([line]))[0] if line.startswith('"') else line


def _parse_call(text: str) -> tuple[str, tuple[Any, ...], dict[str, Any]]:
    """Return the name, the positional arguments and the keywords of a call."""
    text = text.strip()
    try:  # no argument needs an escape, and Windows paths are full of backslashes
        tree = ast.parse(text[:_MAX_CHARACTERS].replace("\\", "/"), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(_explain_malformed(text)) from None
    call = tree if isinstance(tree, ast.Call) else ast.Call(tree, [], [])
    name = ast.unparse(call.func).removeprefix("gf.")
    keywords = {str(keyword.arg): keyword.value for keyword in call.keywords if keyword.arg}
    if not name.isidentifier() or len(keywords) < len(call.keywords):
        raise ValueError(_explain_malformed(text))
    return (
        name,
        tuple(map(_parse_literal, call.args)),
        {k: _parse_literal(v) for k, v in keywords.items()},
    )


def _explain_malformed(text: str) -> str:
    advice = ""
    if re.search(r"=\s*-?\d+,\d", text):
        advice = "; decimals take a point"
    elif re.search("[\u2018\u2019\u201c\u201d]", text):
        advice = "; quotes must be straight"
    return f"{redact(text)[:80]!r} is not a step, such as gaussian(sigma=2){advice}"


def _parse_literal(node: ast.expr) -> Any:
    """Return the value of a Python literal, in which nan and inf count as numbers."""

    class NamedNumbers(ast.NodeTransformer):
        def visit_Name(self, name: ast.Name) -> ast.expr:
            value = _NAMED_NUMBERS.get(name.id.lower())
            return name if value is None else ast.Constant(value)

    text = ast.unparse(node)
    try:
        return ast.literal_eval(NamedNumbers().visit(node))
    except (ValueError, TypeError, RecursionError):
        is_word = isinstance(node, ast.Name | ast.Attribute)
        advice = f'; put it in quotes, as "{text}"' if is_word else ""
        raise ValueError(
            f"{text} is not a number, a quoted text or a list of them{advice}"
        ) from None


def _names_a_file(value: Any, folder: Path) -> bool:
    """Return whether a mask argument names a file, and not a built-in mask or numbers."""
    if isinstance(value, list | tuple):
        return any(_names_a_file(item, folder) for item in value)
    return isinstance(value, str) and (
        bool(set(value) & set("./")) or _locate(value, folder).is_file()
    )


def _locate(name: str, folder: Path) -> Path:
    """Return the path within `folder` if it exists there, and otherwise as it was given."""
    spellings = [Path(name).expanduser()]
    with suppress(UnicodeError):  # an old archive unpacks to names in Latin-1
        spellings.append(Path(os.fsdecode(name.encode("cp1252"))).expanduser())
    places = (place / path for path in spellings for place in (folder, Path()))
    return next(filter(os.path.exists, places), spellings[0])


def _flatten_line(mask: Any) -> Any:
    return mask.ravel() if isinstance(mask, np.ndarray) and mask.size in mask.shape else mask
