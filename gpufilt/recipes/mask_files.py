"""Reads a mask from a table of numbers, a NumPy file or a saved design."""

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..core.imports import import_serially
from .text import as_latin_1, read_lines, strip_comment

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_TWO_INTEGERS = re.compile(r"\s*([-+]?\d+),(\d+)\s*")
_JSON_OBJECT = re.compile(r"""\{\s*["']?\w+["']?\s*:|"format"\s*:""")

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""


def read_mask(path: Path) -> Any:
    """Return the array or the design in a file, whose format is told from its content."""
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        try:  # the file is mapped, so a header that claims too much costs nothing
            return np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path} is not a whole array of numbers: {error}") from None
    if start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        return _load_design(path)
    lines = [(number, as_latin_1(line)) for number, line in read_lines(path)]
    try:
        return _read_table(path, lines)
    except ValueError:
        if not _JSON_OBJECT.search("\n".join(line for _, line in lines)):
            raise
    return _load_design(path)  # something precedes its JSON, and this says so


def _load_design(path: Path) -> Any:
    """Load a saved design. Few runs have one, and the others start sooner without the designer."""
    return import_serially("gpufilt.design").load(path)


def _read_table(path: Path, lines: list[tuple[int, str]]) -> Any:
    """Read a table of numbers as a 2-D array. Refuse whatever could be read in two ways."""
    lines = [line for line in lines if not line[1].lower().startswith("sep=")]
    while (
        lines and not re.match(r"[\s\",;]*[-+]?[.,]?\d", lines[0][1]) and _is_heading(lines[0][1])
    ):
        del lines[0]
    if not lines:
        raise ValueError(f"{path} holds no numbers")
    rows = _trim_margins(_split_cells(path, lines))
    marks = {mark for _, cells in rows for cell in cells for mark in ".," if mark in cell}
    for number, cells in rows:
        place = f"{path}, line {number}"
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                found = f"{cell!r} is not a number" if cell else "a cell is empty; write 0 in it"
                raise ValueError(f"{place}: {found}")
            if len(marks) > 1 and "," in cell:
                raise ValueError(
                    f"{place}: {cell!r} has a comma, and other numbers have a point; use one "
                    "decimal mark, and none for thousands"
                )
        if len(cells) != len(rows[0][1]):
            raise ValueError(
                f"{place}: {len(cells)} numbers, but the first row has {len(rows[0][1])}"
            )
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])


def _is_heading(line: str) -> bool:
    """Return whether a line consists of words, and is not a row of numbers with a typo in it."""
    cells = re.split(r"[,;\t]", line)
    words = line.split()
    numbers = sum(bool(_NUMBER.fullmatch(word)) for word in words)
    has_number = any(_NUMBER.fullmatch(cell.strip(' "')) for cell in cells)
    is_missing = re.search(r"\b(nan|inf)\b|^\W*#", line, re.IGNORECASE)
    return not has_number and not is_missing and 2 * numbers < len(words)


def _split_cells(path: Path, lines: list[tuple[int, str]]) -> list[Row]:
    """Split each line into cells, by the delimiter that the whole table uses."""
    lines = [(number, strip_comment(line)) for number, line in lines]
    text = "\n".join(line.strip() for _, line in lines)
    delimiter = next((mark for mark in ";\t|" if mark in text), None)
    if delimiter is None and "," in text and not re.search(r"\d +[-+]?\d", text):
        delimiter = ","
        _refuse_lone_decimal_commas(path, lines)
    if delimiter is None:
        return [(number, line.split()) for number, line in lines]
    reader = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=True)
    return [(n, [c.strip() for c in cells]) for (n, _), cells in zip(lines, reader, strict=False)]


def _refuse_lone_decimal_commas(path: Path, lines: list[tuple[int, str]]) -> None:
    """Refuse two columns of integers that could be one column with decimal commas."""
    pairs = [found for _, line in lines if (found := _TWO_INTEGERS.fullmatch(line))]
    if len(pairs) == len(lines) and (
        all(int(pair[1]) == 0 for pair in pairs) or any(re.match(r"0\d", pair[2]) for pair in pairs)
    ):
        raise ValueError(
            f"{path}, line {lines[0][0]}: {lines[0][1].strip()!r} could be one number or two; "
            "write decimals with a point, or put semicolons between the columns"
        )


def _trim_margins(rows: list[Row]) -> list[Row]:
    """Drop the empty columns beside a table, which a spreadsheet also saves."""
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    while all(cells and not cells[0] for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    return rows
