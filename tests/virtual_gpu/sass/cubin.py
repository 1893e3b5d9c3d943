"""Reads a cubin: an ELF file with the code, constants, data and attributes of some kernels."""

import re
import struct
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tests.virtual_gpu.errors import GpuFault

_NO_BITS, _RELA, _REL = 8, 4, 9  # types of section
_ADDRESS_RELOCATIONS = (2, 4)  # R_CUDA_64 and R_CUDA_G64

# The attributes in .nv.info, which nvdisasm calls EIATTR_*.
_MAX_THREADS, _PARAMETER_BANK, _STACK_SIZE, _PARAMETER, _REGISTERS = 0x05, 0x0A, 0x12, 0x17, 0x2F
_LARGE_PARAMETER = 0x45
_HAS_PAYLOAD = 4


class Section(NamedTuple):
    name: str
    kind: int
    size: int
    target: int
    """For relocations, the index of the section that they change."""
    data: bytes


class Symbol(NamedTuple):
    name: str
    section: int
    offset: int


class Module:
    def __init__(self, image):
        if image[:4] != b"\x7fELF":
            raise GpuFault("a module must be a cubin: PTX and fat binaries cannot be run")
        self.image = bytes(image) + b"\0"  # CuPy drops the last byte
        abi_version, (flags,) = image[8], struct.unpack_from("<I", image, 48)
        self.architecture = (flags >> 8 if abi_version >= 8 else flags) & 0xFF
        self._sections = _sections(self.image)
        self.sections = {section.name: section for section in self._sections}
        names = self.sections[".strtab"].data
        self.symbols = [
            Symbol(_string(names, name), section, offset)
            for name, section, offset in struct.iter_unpack(
                "<I2xHQ8x", self.sections[".symtab"].data
            )
        ]
        self._kernels = {}

    def kernel(self, name):
        if f".nv.constant0.{name}" not in self.sections:
            raise KeyError(name)
        if name not in self._kernels:
            self._kernels[name] = Kernel(self, name)
        return self._kernels[name]

    def attributes(self, section):
        """The attributes in a section that have a payload, as (number, payload)."""
        data, at = self.sections[section].data, 0
        while at < len(data):
            form, number, size = struct.unpack_from("<BBH", data, at)
            at += 4
            if form == _HAS_PAYLOAD:
                yield number, data[at : at + size]
                at += size

    @cached_property
    def memory(self):
        """The global variables and the constant banks, with their addresses filled in."""
        return _load(self._sections, self.symbols)


class Kernel:
    def __init__(self, module, name):
        self.module, self.name, self.architecture = module, name, module.architecture
        of_function = {
            number: struct.unpack_from("<I", payload, 4)[0]
            for number, payload in module.attributes(".nv.info")
            if number in (_REGISTERS, _STACK_SIZE)
            and module.symbols[struct.unpack_from("<I", payload)[0]].name == name
        }
        self.registers, self.local_bytes = of_function[_REGISTERS], of_function[_STACK_SIZE]

        self.max_threads, first, parameters = None, 0, []
        for number, payload in module.attributes(f".nv.info.{name}"):
            if number == _MAX_THREADS:
                x, y, z = struct.unpack("<3I", payload)
                self.max_threads = x * y * z
            elif number == _PARAMETER_BANK:
                (first,) = struct.unpack_from("<H", payload, 4)
            elif number in (_PARAMETER, _LARGE_PARAMETER):
                ordinal, offset, word = struct.unpack("<4xHHI", payload)
                size = word >> 18 if number == _PARAMETER else word & 0xFFFF
                parameters.append((ordinal, offset, size))
        self.parameter_offsets = [first + offset for _, offset, _ in sorted(parameters)]
        self.parameter_sizes = [size for _, _, size in sorted(parameters)]

        # From sm_90 on, the system keeps the start of a block's shared memory for itself.
        self.reserved_shared_bytes = 1024 if self.architecture >= 90 else 0
        shared = module.sections.get(f".nv.shared.{name}")
        self.static_shared_bytes = max(shared.size - self.reserved_shared_bytes, 0) if shared else 0

    def __repr__(self):
        return f"<Kernel {self.name} for sm_{self.architecture}>"

    @property
    def code(self):
        return self.module.sections[f".text.{self.name}"].data

    @cached_property
    def banks(self):
        """The constant banks by their numbers. Bank 0 has room for a launch's parameters."""
        pattern = re.compile(rf"\.nv\.constant(\d+)(\.{re.escape(self.name)})?")
        return {
            int(found[1]): data
            for name, data in self.module.memory.sections.items()
            if (found := pattern.fullmatch(name))
        }


class Memory(NamedTuple):
    variables: np.ndarray
    """All global variables, which the kernels of the module may touch."""
    sections: dict[str, np.ndarray]


def _string(table, start):
    return table[start : table.index(0, start)].decode()


def _sections(image):
    (start,) = struct.unpack_from("<Q", image, 40)
    stride, count, names_index = struct.unpack_from("<3H", image, 58)
    headers = [struct.unpack_from("<II16xQQ4xI", image, start + k * stride) for k in range(count)]
    names = headers[names_index][2]
    return [
        Section(
            _string(image, names + name),
            kind,
            size,
            target,
            b"" if kind == _NO_BITS else image[at : at + size],
        )
        for name, kind, at, size, target in headers
    ]


def _load(sections, symbols):
    alignment = 256
    in_global = [section for section in sections if section.name.startswith(".nv.global")]
    room = np.zeros(sum(section.size + alignment for section in in_global), np.uint8)
    loaded, at = {}, 0
    for section in in_global:
        at += -(room.ctypes.data + at) % alignment
        loaded[section.name] = room[at : at + section.size]
        loaded[section.name][: len(section.data)] = np.frombuffer(section.data, np.uint8)
        at += section.size
    for section in sections:
        if section.name.startswith(".nv.constant"):
            loaded[section.name] = np.frombuffer(section.data, np.uint8).copy()

    for section in sections:
        if section.kind in (_REL, _RELA) and sections[section.target].name in loaded:
            target = loaded[sections[section.target].name]
            layout = "<QIIq" if section.kind == _RELA else "<QII"
            for offset, kind, index, *addend in struct.iter_unpack(layout, section.data):
                symbol = symbols[index]
                home = loaded.get(sections[symbol.section].name)
                if home is None:  # a function, such as vprintf: calling it is the fault
                    continue
                if kind not in _ADDRESS_RELOCATIONS:
                    raise GpuFault(f"unknown relocation {kind} of {symbol.name}")
                (before,) = addend or struct.unpack_from("<q", target, offset)
                struct.pack_into("<Q", target, offset, home.ctypes.data + symbol.offset + before)
    return Memory(room[:at], loaded)
