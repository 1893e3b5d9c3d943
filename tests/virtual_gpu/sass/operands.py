"""Turns nvdisasm's operands into the rows and predicates of the interpreter's warps."""

import re

from tests.virtual_gpu.sass.records import Operand, constant, enum

PREDICATE = re.compile(r"(!?)(U?)P([0-6TR])")
FLOAT = re.compile(r"[-+]?(\d[\d.]*(e[-+]\d+)?|INF|QNAN|SNAN)")
_INTEGER = re.compile(r"-?0x[0-9a-f]+")
_CONSTANT = re.compile(r"c\[(0x\w+)\]\[(0x\w+|U?RZ)\]")
_REGISTER = re.compile(r"(R|UR|B)(\d+|Z)")

# A warp's rows: the special registers, four that take what is written to RZ, and then the others.
_DISCARDED_ROW = len(enum("Special"))
_FIRST_ROW = {"B": _DISCARDED_ROW + 4, "UR": _DISCARDED_ROW + 20, "R": _DISCARDED_ROW + 84}
_MOST_WORDS = 4  # of one operand

_FIXED_REGISTERS = {
    "SRZ": 0,
    "SR_CgaCtaId": 0,  # a cluster is one block
    "SR_SWINHI": constant("SHARED_WINDOW"),
}
_SHIFTS = {"B0": 0, "B1": 8, "B2": 16, "B3": 24, "H0": 0, "H1": 16, "H0_H0": 0, "H1_H1": 16}
_SCALES = {"X4": 2, "X8": 3, "X16": 4}
_SIGNS = {"-": "NEGATED", "~": "INVERTED", "|": "ABSOLUTE"}


class Unknown(Exception):
    """Says which part of an instruction is not understood."""


def predicate(text, is_written=False):
    """`PR` stands for all of a thread's predicates, and becomes the first."""
    inverted, uniform, name = PREDICATE.fullmatch(text).groups()
    if is_written and name == "T":
        return Operand(constant("DISCARDED_PREDICATE"))
    traits = {"INVERTED"} if inverted else {"UNIFORM"} if uniform else set()
    return Operand(8 * bool(uniform) + int({"R": 0, "T": 7}.get(name, name)), frozenset(traits))


class Rows:
    """Hands out the rows of one kernel: those of its registers, and those of its constants."""

    def __init__(self):
        self.count = _FIRST_ROW["R"]
        self.constants = []
        """For each constant row: its bank and offset, or IMMEDIATE and its value."""
        self._places = {}

    def target(self, text):
        found = _REGISTER.fullmatch(text)
        if not found:
            raise Unknown(f"operand {text}")
        if found[2] == "Z":
            return Operand(_DISCARDED_ROW)
        row = _FIRST_ROW[found[1]] + int(found[2])
        self.count = max(self.count, row + _MOST_WORDS)
        return Operand(row, frozenset({"UNIFORM"} if found[1] == "UR" else ()))

    def value(self, text, words=1):
        """A register, an integer or a constant, with its signs and the part of it that is meant."""
        if _INTEGER.fullmatch(text):
            return self.immediate(int(text, 16), words)
        if text in _FIXED_REGISTERS:
            return self.immediate(_FIXED_REGISTERS[text], words)
        if text.startswith("SR_") and text[3:].replace(".", "_") in enum("Special"):
            return Operand(enum("Special")[text[3:].replace(".", "_")])
        traits = {trait for sign, trait in _SIGNS.items() if sign in text[:2]}
        name, _, part = text.lstrip("-~").replace("|", "").partition(".")
        if part and part not in _SHIFTS:
            raise Unknown(f"operand {text}")
        if found := _CONSTANT.fullmatch(name):
            bank, offset = int(found[1], 16), 0 if "Z" in found[2] else int(found[2], 16)
            plain = self._constant(tuple((bank, offset + 4 * k) for k in range(words)))
        else:
            plain = self.immediate(0, _MOST_WORDS) if name in ("RZ", "URZ") else self.target(name)
        traits |= {"SPLAT"} if "_" in part else set()
        return Operand(plain.index, plain.traits | traits, _SHIFTS.get(part, 0))

    def immediate(self, number, words):
        bank = constant("IMMEDIATE")
        return self._constant(tuple((bank, number >> 32 * k & 0xFFFFFFFF) for k in range(words)))

    def address(self, text, is_wide):
        """The register, uniform register and offset of an address such as R2.X4+UR4+0x10."""
        names, offset = {"R": "RZ", "U": "URZ"}, 0
        for term in text.split("+"):
            if _INTEGER.fullmatch(term):
                offset += int(term, 16)
            elif term[0] in names:
                names[term[0]] = term
            else:
                raise Unknown(f"address {text}")
        return [self._term(name, is_wide) for name in names.values()], offset

    def _term(self, text, is_wide):
        name, *notes = text.split(".")
        if not set(notes) <= {"64", "U32", *_SCALES}:
            raise Unknown(f"address {text}")
        plain = self.value(name)
        traits = plain.traits | ({"PAIR"} if is_wide and "U32" not in notes else set())
        return Operand(plain.index, traits, sum(_SCALES.get(note, 0) for note in notes))

    def _constant(self, words):
        if words not in self._places:
            self._places[words] = len(self.constants)
            self.constants += words
        return Operand(self._places[words], frozenset({"CONSTANT"}))
