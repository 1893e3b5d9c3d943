"""A kernel's instructions as nvdisasm prints them."""

import re
import subprocess
import sys
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from tests.virtual_gpu.cache import cached

INSTRUCTION_BYTES = 16

_LINE = re.compile(r"^(?:(\S+):|\s+/\*[0-9a-f]+\*/\s+(.*?)\s*(?:\(\*.*\*\))?\s*;)$", re.MULTILINE)


class Line(NamedTuple):
    text: str
    guard: str
    opcode: str
    modifiers: list[str]
    operands: list[str]
    """A label is replaced by its address."""


def lines(kernel):
    section = _disassembled(kernel.module.image).partition(f"\n.text.{kernel.name}:")[2]
    labels, texts = {kernel.name: 0}, []
    for label, text in _LINE.findall(section.partition("\n//-----")[0]):
        if label:
            labels[label] = INSTRUCTION_BYTES * len(texts)
        else:
            texts.append(text)
    assert INSTRUCTION_BYTES * len(texts) == len(kernel.code), f"misread the listing of {kernel}"
    return [_split(text, labels) for text in texts]


@cache
def opcodes(kernel):
    """The opcode of each instruction. Reading a long listing takes more time than a tile does."""

    def write(path):
        path.write_text(" ".join(line.opcode for line in lines(kernel)))

    return cached([kernel.code, _nvdisasm()[1]], ".opcodes", write).read_text().split()


def _split(text, labels):
    plain = re.sub(r"\.reuse|desc\[\w+\]", "", text)  # hints to caches
    plain = re.sub(r"`\((.+?)\)", lambda name: hex(labels.get(name[1], 0)), plain)
    words = re.split(r"[,\s]+", plain.replace("] [", "][").strip())
    guard = words.pop(0)[1:] if words[0].startswith("@") else "PT"
    opcode, *modifiers = words[0].split(".")
    return Line(text, guard, opcode, modifiers, words[1:])


def _disassembled(image):
    program, release = _nvdisasm()

    def disassemble(path):
        with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
            Path(cubin.name).write_bytes(image)
            path.write_bytes(subprocess.check_output([program, "--print-code", cubin.name]))

    return cached([image, release], ".sass", disassemble).read_text()


@cache
def _nvdisasm():
    for folder in sys.path:
        for program in Path(folder).glob("nvidia/*/bin/nvdisasm"):
            return program, version("nvidia-cuda-nvdisasm")
    raise FileNotFoundError("nvdisasm is missing: install gpufilt with its dev extra")
