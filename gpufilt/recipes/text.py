"""Reads text as editors and spreadsheets save it, on any system."""

import codecs
import re
from pathlib import Path

_MAX_BYTES = 64 << 20
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# A spreadsheet's error, such as #DIV/0! or #N/A, is no comment: it would hide a row of weights.
_COMMENT = re.compile(r"#(?![¡¿]?[A-ZÜ][A-ZÜ/0]*[!?]|N/?[ADV]\b).*")
_PLAIN = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\udca0": " ",  # the same in Latin-1 and in every Windows code page
        "\N{ZERO WIDTH SPACE}": None,
        "\N{ZERO WIDTH NO-BREAK SPACE}": None,
        "\x1a": None,  # DOS marks the end of a file with it
    }
)


def read_lines(path: Path) -> list[tuple[int, str]]:
    """Return the lines that are neither empty nor comments, with their numbers from 1.

    A code page cannot be told from the bytes, so those that are not UTF-8 stay as the surrogates
    by which Python holds them in a file's name. They do no harm in a comment or a heading.
    """
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    encoding = _detect_encoding(data)
    text = data.decode(encoding, errors="surrogateescape" if encoding == "utf-8" else "replace")
    if len(data) > _MAX_BYTES or "\0" in text:
        advice = (
            "; save the sheet as CSV" if path.suffix.lower() in (".xlsx", ".xls", ".ods") else ""
        )
        raise ValueError(f"{path} is not a text file of up to {_MAX_BYTES >> 20} MiB{advice}")
    lines = enumerate(re.split(r"\r*\n|\r", text.translate(_PLAIN)), start=1)
    return [(n, line) for n, line in lines if strip_comment(line).strip(' \t,;"')]


def as_latin_1(text: str) -> str:
    """Read the bytes that `read_lines` could not decode as Windows' superset of Latin-1."""

    def decode(found: re.Match[str]) -> str:
        return found[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")

    return re.sub(r"[\udc80-\udcff]+", decode, text)


def _detect_encoding(data: bytes) -> str:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(marks):
            return encoding
    if len(data) >= 2 and data[:2].count(0) == 1:  # UTF-16 without its mark
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def strip_comment(line: str) -> str:
    return _COMMENT.sub("", line)
