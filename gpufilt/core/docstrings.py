"""Splits and extends docstrings in numpydoc's style."""

import inspect
import re
from collections.abc import Mapping

_ORDER = (
    "Parameters",
    "Returns",
    "Other Parameters",
    "Raises",
    "Warns",
    "See Also",
    "Notes",
    "References",
    "Examples",
)


def split_sections(doc: str) -> tuple[str, dict[str, str]]:
    """Return the text before the first section, and each section's text by its heading."""
    lead, *rest = re.split(r"\n\n([A-Z][\w ]+)\n-+\n", inspect.cleandoc(doc))
    return lead, dict(zip(rest[::2], rest[1::2], strict=True))


def with_sections(doc: str, prepended: Mapping[str, str], defaults: Mapping[str, str]) -> str:
    """Put text at the start of some sections, and add the `defaults` that the docstring lacks."""
    lead, sections = split_sections(doc)
    sections = {**defaults, **sections}
    for heading, text in prepended.items():
        sections[heading] = f"{text}\n{sections.get(heading, '')}".rstrip()
    headings = sorted(sections, key=_ORDER.index)
    return "\n\n".join([lead, *(f"{h}\n{'-' * len(h)}\n{sections[h]}" for h in headings)])
