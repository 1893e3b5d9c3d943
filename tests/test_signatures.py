"""What editors, type checkers and `help` show of an operator."""

import pytest

import gpufilt as gf
from docs import stubs
from gpufilt.core.docstrings import split_sections
from gpufilt.operators.registry import OPERATORS


def test_the_stub_is_up_to_date():
    assert stubs.STUB.read_text(encoding="utf-8") == stubs.stub(), "python -m docs.stubs"


def documented(section):
    """The names that a section lists."""
    heads = (line.partition(" : ")[0] for line in section.splitlines() if line[:1].strip())
    return [name for head in heads for name in head.split(", ")]


@pytest.mark.parametrize("name", OPERATORS)
def test_a_docstring_gives_the_parameters_the_result_the_method_and_relatives(name):
    entry = OPERATORS[name]
    _, sections = split_sections(entry.function.__doc__)
    assert {"Returns", "Notes", "See Also", "Examples"} <= set(sections)
    assert set(documented(sections["Parameters"])) == {
        entry.subject,
        *entry.own_signature.parameters,
    }
    for related in documented(sections["See Also"]):
        *package, function = related.removeprefix("gpufilt.").split(".")
        assert function in (gf.design if package == ["design"] else gf).__all__
