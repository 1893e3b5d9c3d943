"""Each public name is a promise, so none may come, go or change unnoticed.

To accept an addition: python -m tests.test_interface. A line that goes or changes breaks programs.
"""

import dataclasses
import inspect
from pathlib import Path

import gpufilt as gf
from docs.reference import commands, signature
from gpufilt.operators.registry import OPERATORS
from tests.support.cases import CASES

SNAPSHOT = Path(__file__).with_name("public_interface.txt")


def members(name, kind):
    names = [*getattr(kind, "_fields", ())]
    names += (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    yield f"{name}: {', '.join(names)}" if names else name
    for member, value in inspect.getmembers(kind):
        function = value.fget if isinstance(value, property) else value
        is_ours = (getattr(function, "__module__", None) or "").startswith("gpufilt")
        if is_ours and (member[0] != "_" or member == "__call__"):
            yield f"{name}.{member}{'' if function is not value else signature(value)}"


def interface():
    for prefix, module in (("gf", gf), ("gf.design", gf.design)):
        for name in sorted(module.__all__):
            thing = getattr(module, name)
            if inspect.isclass(thing):
                yield from members(f"{prefix}.{name}", thing)
            elif callable(thing):
                results = (
                    CASES[f"{name}-0"].operation.results
                    if module is gf and name in OPERATORS
                    else ()
                )
                returned = f" -> {', '.join(r.name for r in results)}" * (len(results) > 1)
                yield f"{prefix}.{name}{signature(thing)}{returned}"
    for path, command in commands():
        yield " ".join([path, *("|".join(parameter.opts) for parameter in command.params)])


def test_the_public_interface_is_the_promised_one():
    assert list(interface()) == SNAPSHOT.read_text().splitlines()


def test_every_operator_is_public():
    assert set(OPERATORS) <= set(gf.__all__)


if __name__ == "__main__":
    SNAPSHOT.write_text("".join(f"{line}\n" for line in interface()))
