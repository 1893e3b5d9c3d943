"""The records of instruction.h, as Python writes them."""

import re
import struct
from functools import cache
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent
_HEADER = (FOLDER / "instruction.h").read_text()


@cache
def enum(name):
    """The values of an enum class, by their names in upper case."""
    members = re.search(rf"enum class {name} : \w+ {{(.*?)}}", _HEADER, re.DOTALL)[1]
    return {member.upper(): value for value, member in enumerate(re.findall(r"\w+", members))}


@cache
def constant(name):
    return int(re.search(rf"constexpr int {name} = (\d+);", _HEADER)[1])


def bits(kind, names):
    return sum(1 << enum(kind)[name] for name in names)


class Operand(NamedTuple):
    index: int = 0
    traits: frozenset[str] = frozenset()
    shift: int = 0

    def pack(self):
        return struct.pack("<HBB", self.index, bits("Trait", self.traits), self.shift)


class Instruction:
    LAYOUT = struct.Struct("<Q6BHi36s")

    def __init__(self, op, space):
        self.op, self.space = op, space
        self.modifiers, self.rounding, self.comparison = set(), "RN", "F"
        self.type = self.source_type = self.guard = None
        self.bank = self.offset = 0
        self.operands = []

    def pack(self):
        return self.LAYOUT.pack(
            bits("Modifier", self.modifiers),
            enum("Op")[self.op],
            enum("Type")[self.type],
            enum("Type")[self.source_type],
            enum("Rounding")[self.rounding],
            enum("Comparison")[self.comparison],
            enum("Space")[self.space],
            self.bank,
            self.offset,
            b"".join(operand.pack() for operand in (self.guard, *self.operands)),
        )
