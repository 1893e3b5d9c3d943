"""From counts of instructions and bytes to the time that a GPU needs at least."""

from collections import Counter
from typing import NamedTuple

WARP = 32
SCHEDULERS = 4
REACHED_BANDWIDTH = 0.88
"""The share of the data sheet's bandwidth that a plain copy is assumed to reach."""

# Opcodes by the unit that runs them. Those of the uniform datapath begin with U, and the ALU
# takes the rest: integer sums, logic, comparisons and selections.
_OPCODES = {
    "fp32": "FFMA FMUL FADD HFMA2",
    "imad": "IMAD",  # integer multiplications, and moves in disguise
    "xu": "MUFU I2F F2I F2F FRND POPC FLO BREV FCHK",
    "fp64": "DADD DMUL DFMA DSETP",
    "shared": "LDS STS ATOMS SHFL",
    "global": "LDG STG LD ST LDL STL ATOM ATOMG RED REDG",
    "constant": "LDC S2R S2UR B2R R2UR",
    "control": "BRA BRX BRXU CALL RET EXIT BAR BSSY BSYNC BREAK WARPSYNC NOP YIELD",
}
_UNITS = {opcode: unit for unit, opcodes in _OPCODES.items() for opcode in opcodes.split()}

# How a multiprocessor hands out its registers and its shared memory.
_REGISTERS, _REGISTER_UNIT = 65536, 8
_SHARED_UNIT, _SHARED_RESERVED = 128, 1024


class Work(NamedTuple):
    """What one launch does."""

    issued: Counter[str]
    """Warp instructions, by opcode."""
    wavefronts: int
    """Cycles of the path to L1 and shared memory."""
    read_bytes: int
    """From DRAM."""
    written_bytes: int

    @property
    def dram_bytes(self) -> int:
        return self.read_bytes + self.written_bytes


class Gpu(NamedTuple):
    """From data sheets and the CUDA guide. Lanes and limits are those of one multiprocessor."""

    architecture: int
    multiprocessors: int
    boost_hertz: float
    bytes_per_second: float
    fp32_lanes: int
    fp64_lanes: int
    max_threads: int
    max_blocks: int
    shared_bytes: int

    def seconds(self, work: Work) -> dict[str, float]:
        """The time that each unit needs for a launch. The longest is a bound on the launch's."""
        issued = by_unit(work.issued)
        fma = (issued["fp32"] + issued["imad"]) * WARP / self.fp32_lanes
        cycles = {
            "issue": issued.total() / SCHEDULERS,
            "FMA": max(fma, issued["imad"] * WARP / 64),
            "ALU": issued["alu"] * WARP / 64,
            "XU": issued["xu"] * WARP / 16,
            "FP64": issued["fp64"] * WARP / self.fp64_lanes,
            "L1": work.wavefronts,
        }
        seconds = {unit: n / self.multiprocessors / self.boost_hertz for unit, n in cycles.items()}
        return seconds | {"DRAM": work.dram_bytes / self.bytes_per_second / REACHED_BANDWIDTH}

    def resident_blocks(self, threads: int, registers: int, shared_bytes: int) -> int:
        """How many blocks of this size fit into a multiprocessor."""
        warp_registers = WARP * _round_up(registers, _REGISTER_UNIT)
        warps = SCHEDULERS * (_REGISTERS // SCHEDULERS // warp_registers)
        return min(
            self.max_blocks,
            min(self.max_threads, warps * WARP) // _round_up(threads, WARP),
            self.shared_bytes // _round_up(shared_bytes + _SHARED_RESERVED, _SHARED_UNIT),
        )

    def occupancy(self, threads: int, registers: int, shared_bytes: int) -> float:
        """The share of a multiprocessor's threads that blocks of this size can fill."""
        return self.resident_blocks(threads, registers, shared_bytes) * threads / self.max_threads


GPUS = {
    "A100": Gpu(80, 108, 1.41e9, 1555e9, 64, 32, 2048, 32, 164 << 10),  # 40 GB
    "H100": Gpu(90, 132, 1.755e9, 3350e9, 128, 64, 2048, 32, 228 << 10),  # SXM
    "L4": Gpu(89, 58, 2.04e9, 300e9, 128, 2, 1536, 24, 100 << 10),
}


def unit_of(opcode: str) -> str:
    return _UNITS.get(opcode, "uniform" if opcode[0] == "U" else "alu")


def by_unit(issued: Counter[str]) -> Counter[str]:
    """Sum counts by opcode into counts by unit."""
    counts: Counter[str] = Counter()
    for opcode, count in issued.items():
        counts[unit_of(opcode)] += count
    return counts


def _round_up(value: int, unit: int) -> int:
    return -(-value // unit) * unit
