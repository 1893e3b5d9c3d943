"""Turns a kernel's listing into the records that the interpreter runs."""

import hashlib
import pickle
import re
import struct
from functools import cache
from typing import NamedTuple

from tests.virtual_gpu.cache import cached
from tests.virtual_gpu.errors import GpuFault
from tests.virtual_gpu.sass import listing
from tests.virtual_gpu.sass.instruction_set import FORMS, NO_EFFECT, SYNONYMS
from tests.virtual_gpu.sass.listing import INSTRUCTION_BYTES
from tests.virtual_gpu.sass.operands import FLOAT, PREDICATE, Rows, Unknown, predicate
from tests.virtual_gpu.sass.records import FOLDER, Instruction, enum

_ADDRESS = re.compile(r"(?:c\[(0x\w+)\])?\[(.+)\]")
_ABSENT = {"d": "RZ", "P": "PT", "p": "!PT", "q": "PT", "i": "RZ", "w": "RZ", "v": "RZ", "t": "0x0"}
_SPACES = {"G": "GLOBAL", "S": "SHARED", "L": "LOCAL"}
_WORDS = {"U64": 2, "S64": 2, "F64": 2, "B128": 4}


class Program(NamedTuple):
    code: bytes
    constants: bytes
    rows: int


def program(kernel):
    def write(path):
        path.write_bytes(pickle.dumps(tuple(decode(kernel, listing.lines(kernel)))))

    path = cached([kernel.module.image, kernel.name, _version()], ".program", write)
    return Program(*pickle.loads(path.read_bytes()))


@cache
def _version():
    names = (
        "decoder.py",
        "instruction_set.py",
        "listing.py",
        "operands.py",
        "records.py",
        "instruction.h",
    )
    return hashlib.sha256(b"".join((FOLDER / name).read_bytes() for name in names)).hexdigest()


def decode(kernel, lines):
    rows, code, unknown = Rows(), [], {}
    # nvdisasm prints a float without the payload of a NaN, so its bits come from the code itself.
    literals = [word for (word,) in struct.iter_unpack("<4xI8x", kernel.code)]
    for index, (line, literal) in enumerate(zip(lines, literals, strict=True)):
        try:
            code.append(_instruction(line, index * INSTRUCTION_BYTES, literal, rows))
        except Unknown as part:
            unknown.setdefault(str(part), f"unknown {part} in `{line.text}`")
    if unknown:
        raise GpuFault(f"{kernel.name} for sm_{kernel.architecture}: {'; '.join(unknown.values())}")
    _mark_atomic_loads(code)
    return Program(
        b"".join(instruction.pack() for instruction in code),
        b"".join(struct.pack("<2I", *constant) for constant in rows.constants),
        rows.count,
    )


def _instruction(line, address, literal, rows):
    form = FORMS.get(".".join([line.opcode, *line.modifiers[:1]])) or FORMS.get(line.opcode)
    if not form:
        raise Unknown(f"instruction {line.opcode}")
    instruction = Instruction(form.op, form.space)
    instruction.guard = predicate(line.guard)
    _apply_modifiers(instruction, form, line.modifiers)

    texts, letters = line.operands, form.operands.split()
    if instruction.source_type == "F16":
        texts = _join_halves(texts)
    if _is_a_move(instruction, texts):
        instruction.op, instruction.type = "MOV", "U64" if instruction.type == "U64" else "U32"
        texts, letters = [texts[0], texts[-1]], ["d", "v"]
    if form.op == "BAR" and texts[0] != "0x0":
        raise Unknown(f"barrier {texts[0]}")
    if form.op == "BRA" and len(texts) == 1:
        instruction.modifiers.add("ALL")  # with no mask, DIV and CONV ask about the whole warp
    matched = _match(letters, texts)
    if matched is None:
        raise Unknown(f"operands of {line.opcode}")
    for letter, text in matched:
        _add_operand(instruction, letter, text, literal, rows)
    if line.opcode.startswith("BRX"):  # relative to the next instruction
        instruction.offset += address + INSTRUCTION_BYTES
    return instruction


def _apply_modifiers(instruction, form, modifiers):
    known, types = form.modifiers.split(), []
    for written in modifiers:
        if written not in known:
            raise Unknown(f"modifier .{written}")
        name = SYNONYMS.get(written, written)
        if name in enum("Type"):
            types.append(name)
        elif name in enum("Rounding"):
            instruction.rounding = name
        elif name in enum("Comparison") and "SET" in form.op:
            instruction.comparison = name
        elif form.op == "QSPC" and name in _SPACES:
            instruction.space = _SPACES[name]
        elif name not in NO_EFFECT:
            instruction.modifiers.add(name)
    defaults = form.types.split()
    if len(types) == 1 and len(defaults) == 2:  # it is the source's if only that is of its kind
        is_alike = [default[0] == "F" for default in defaults].index(types[0][0] == "F")
        types = [defaults[0], *types] if is_alike else [*types, defaults[1]]
    instruction.type, instruction.source_type = (types or defaults)[0], (types or defaults)[-1]


def _is_a_move(instruction, texts):
    """The compiler spreads moves over all pipes. They run faster as what they are."""
    if instruction.op == "LDC":
        return instruction.type in ("S32", "U64") and re.search(r"\[(0x\w+|U?RZ)\]$", texts[1])
    if instruction.op == "HFMA2":
        return texts[1:3] == ["-RZ", "RZ"] and FLOAT.fullmatch(texts[3])
    is_plain = instruction.op == "IMAD" and not instruction.modifiers
    return is_plain and texts[1:3] == ["RZ", "RZ"] and not re.match(r"[-~][^0]", texts[3])


def _join_halves(texts):
    """One literal is printed as two halves."""
    for index, text in enumerate(texts):
        if FLOAT.fullmatch(text):
            return texts[: index + 1] + texts[index + 2 :]
    return texts


def _match(letters, texts):
    """Pairs each letter of a form with an operand, or gives None if they do not fit."""
    if not letters:
        return None if texts else []
    letter, mark = letters[0][0], letters[0][1:]
    fits = texts and mark != "-" and (letter in "Ppq") == bool(PREDICATE.fullmatch(texts[0]))
    if fits and (rest := _match(letters[1:], texts[1:])) is not None:
        return [(letter, texts[0]), *rest]
    if mark and (rest := _match(letters[1:], texts)) is not None:
        return [(letter, _ABSENT[letter]), *rest]
    return None


def _add_operand(instruction, letter, text, literal, rows):
    words = {"w": 2, "v": _WORDS.get(instruction.source_type, 1)}.get(letter, 1)
    if letter == "t":
        if not re.fullmatch(r"-?0x\w+", text):
            raise Unknown(f"target {text}")
        instruction.offset = int(text, 16)
    elif letter == "a":
        if not (found := _ADDRESS.fullmatch(text)):
            raise Unknown(f"address {text}")
        is_wide = instruction.op == "QSPC" or (
            not found[1] and instruction.space in ("GLOBAL", "GENERIC")
        )
        terms, instruction.offset = rows.address(found[2], is_wide)
        instruction.bank = int(found[1] or "0", 16)
        instruction.operands += terms
    elif letter in "Ppq":
        instruction.operands.append(predicate(text, is_written=letter == "P"))
    elif letter == "d":
        instruction.operands.append(rows.target(text))
    elif FLOAT.fullmatch(text):  # the literal of a double is its high word
        instruction.operands.append(rows.immediate(literal << 32 * (words - 1), words))
    else:
        instruction.operands.append(rows.value(text, words))


def _mark_atomic_loads(code):
    """An atomic that the hardware lacks is a loop of a plain load and a CAST. That is no race."""
    for index, swap in enumerate(code):
        if "CAST" in swap.modifiers:
            for load in reversed(code[:index]):
                if load.op == "LOAD":
                    if (load.operands[1:], load.offset) == (swap.operands[2:4], swap.offset):
                        load.modifiers.add("ATOMIC")
                    break
