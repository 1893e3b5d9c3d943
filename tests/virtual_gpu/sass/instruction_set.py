"""The instructions that the interpreter knows, for sm_75 to sm_90. Any other is a fault.

To add one, give it a `Form` here, an `Op` in instruction.h and a case in interpreter.cpp.

Operands are written as letters, in nvdisasm's order. One with `?` may be absent.

    d   a register that is written       P   a predicate that is written
    i   a value of 32 bits               p   a predicate that is read, false if absent
    w   a value of 64 bits               q   a predicate that is read, true if absent
    v   a value of the source type       t   an address in the code
    a   an address in memory, which becomes two operands and the instruction's offset

One with `-` is always absent. It keeps the others in their places, where opcodes share an `Op`.
"""

from typing import NamedTuple


class Form(NamedTuple):
    op: str
    operands: str
    modifiers: str = ""
    types: str = "S32"
    """The result's type unless a modifier gives one, and the source's if that may differ."""
    space: str = "GENERIC"


NO_EFFECT = {
    # The default, or the only way that the opcode has.
    *("E", "LUT", "R", "LO", "4A", "BF", "NTZ", "PACK_AB", "SYNC", "RED", "RESULT", "TRAP"),
    *("REL", "ABS", "NOINC", "NODEC", "CLEAR"),
    # Notes on what IMAD is used for, or on the pipe that runs an instruction.
    *("MOV", "IADD", "SHL", "MMA", "U"),
    # Hints to caches and to the scheduler, and the scopes of an order that the host always keeps.
    *("CONSTANT", "EF", "EL", "LU", "NA", "LTC64B", "LTC128B", "LTC256B", "IVALL"),
    *("SPIN", "DEFER_BLOCKING", "COLLECTIVE", "EXCLUSIVE"),
    *("STRONG", "SC", "CTA", "SM", "GPU", "SYS", "VC"),
}
SYNONYMS = {
    "32": "U32",
    "64": "U64",
    "128": "B128",
    "TRUNC": "RZ",
    "FLOOR": "RM",
    "CEIL": "RP",
    "2A": "HALVES",
    "U16x2": "U16",
    "S16x2": "S16",
}

_INTEGERS = "U8 S8 U16 S16 U32 S32 U64 S64"
_FLOATS = "F16 F32 F64"
_ROUND = "RN RZ RM RP"
_WHOLE = "TRUNC FLOOR CEIL"
_ORDERED = "F LT EQ LE GT NE GE T AND OR XOR"
_COMPARE = f"{_ORDERED} NUM NAN LTU EQU LEU GTU NEU GEU"
_SIZES = "U8 S8 U16 S16 32 64 128"
_SCOPES = "STRONG CTA SM GPU SYS"
_ACCESS = f"E {_SIZES} {_SCOPES} CONSTANT EF EL LU NA LTC64B LTC128B LTC256B"
_ATOMIC = (
    f"E {_SCOPES} ADD MIN MAX INC DEC AND OR XOR EXCH CAS CAST SPIN 32 64 S32 S64 F32 F64 FTZ RN"
)

FORMS = {
    # Moves
    "MOV": Form("MOV", "d i"),
    "S2R": Form("MOV", "d i"),
    "S2UR": Form("MOV", "d i"),
    "CS2R": Form("MOV", "d v", "32", "U64"),
    "LEPC": Form("MOV", "d w?", "", "U64"),  # only before a call that is a fault
    "BMOV": Form("MOV", "d i", "32 CLEAR"),
    "R2UR": Form("R2UR", "P? d i"),
    "SEL": Form("SEL", "d i i p"),
    "P2R": Form("P2R", "d p i i", "B1 B2 B3"),
    "UP2UR": Form("P2R", "d p i i", "B1 B2 B3"),
    "R2P": Form("R2P", "P i i"),
    # Integers
    "IADD3": Form("IADD3", "d P? P? i i i p? p?", "X"),
    "VIADD": Form("IADD3", "d P- P- i i i- p- p-"),
    "IMAD": Form("IMAD", "d P? i i w p?", "U32 X WIDE HI MOV IADD SHL"),
    "LEA": Form("LEA", "d P? i i i? i p?", "HI X SX32"),
    "IABS": Form("IABS", "d i"),
    "IMNMX": Form("IMNMX", "d i i p", "U32"),
    "VIMNMX": Form("IMNMX", "d i i p", "U32 U16x2 S16x2 RELU"),
    "VIMNMX3": Form("VIMNMX3", "d i i i p", "U32"),
    "VIADDMNMX": Form("VIADDMNMX", "d i i i p", "U32 RELU"),
    "ISETP": Form("ISETP", "P P i i p p?", f"{_ORDERED} U32 EX"),
    "IDP": Form("IDP", "d i i i", "4A 2A LO HI U8 S8 U16 S16", "S8 S8"),
    "LOP3": Form("LOP3", "P? d i i i i p", "LUT"),
    "PLOP3": Form("PLOP3", "P P p p p i i", "LUT"),
    "SHF": Form("SHF", "d i i i", "L R W HI U32 S32 U64 S64"),
    "PRMT": Form("PRMT", "d i i i"),
    "SGXT": Form("SGXT", "d i i", "U32 W"),
    "BMSK": Form("BMSK", "d i i", "W"),
    "POPC": Form("POPC", "d i"),
    "FLO": Form("FLO", "d i", "U32 SH"),
    "BREV": Form("BREV", "d i"),
    # Floating point
    "FADD": Form("FADD", "d v v", f"FTZ SAT {_ROUND}", "F32"),
    "FMUL": Form("FMUL", "d v v", f"FTZ SAT {_ROUND} D2 D4 D8 M2 M4 M8", "F32"),
    "FFMA": Form("FFMA", "d v v v", f"FTZ SAT {_ROUND}", "F32"),
    "FSEL": Form("FSEL", "d v v p", "FTZ", "F32"),
    "FMNMX": Form("FMNMX", "d v v p", "FTZ NAN", "F32"),
    "FSETP": Form("FSETP", "P P v v p", f"{_COMPARE} FTZ", "F32"),
    "FSET": Form("FSET", "d v v p", f"{_COMPARE} FTZ BF", "F32"),
    "FCHK": Form("FCHK", "P v v", "", "F32"),
    "MUFU": Form("MUFU", "d v", "RCP RSQ SQRT EX2 LG2 SIN COS TANH RCP64H RSQ64H", "F32"),
    "DADD": Form("DADD", "d v v", _ROUND, "F64"),
    "DMUL": Form("DMUL", "d v v", _ROUND, "F64"),
    "DFMA": Form("DFMA", "d v v v", _ROUND, "F64"),
    "DSETP": Form("DSETP", "P P v v p", f"{_COMPARE} MIN MAX", "F64"),
    "HADD2": Form("HADD2", "d v v", "F32 SAT", "F16 F16"),
    "HMUL2": Form("HMUL2", "d v v", "SAT", "F16"),
    "HFMA2": Form("HFMA2", "d v v v", "MMA SAT", "F16"),
    "HSETP2": Form("HSETP2", "P P v v p", _COMPARE, "F16"),
    # Conversions
    "I2F": Form("CONVERT", "d v", f"{_FLOATS} {_INTEGERS} {_ROUND}", "F32 S32"),
    "I2FP": Form("CONVERT", "d v", f"F32 S32 U32 {_ROUND}", "F32 S32"),
    "F2I": Form("CONVERT", "d v", f"{_FLOATS} {_INTEGERS} {_WHOLE} FTZ NTZ", "S32 F32"),
    "F2F": Form("CONVERT", "d v", f"{_FLOATS} {_ROUND} FTZ", "F32 F32"),
    "I2I": Form("CONVERT", "d v", "U8 S8 U16 S16 S32 SAT", "S32 S32"),
    "FRND": Form("FRND", "d v", f"{_FLOATS} {_WHOLE} FTZ", "F32"),
    "F2FP": Form("F2FP", "d v v", "F16 F32 PACK_AB RZ", "F16 F32"),
    "F2IP": Form("F2IP", "d v v i", "U8 S8 F32 NTZ TRUNC", "U8 F32"),
    # Across a warp
    "VOTE": Form("VOTE", "d? P p", "ANY ALL"),
    "VOTEU": Form("VOTE", "d? P p", "ANY ALL"),
    "SHFL": Form("SHFL", "P d i i i", "IDX UP DOWN BFLY"),
    "MATCH": Form("MATCH", "P? d v", "ANY ALL U64"),
    "REDUX": Form("REDUX", "d i", "SUM MIN MAX OR XOR S32", "U32"),
    # Memory
    "LDC": Form("LDC", "d a", _SIZES),
    "LD": Form("LOAD", "d a", _ACCESS),
    "LDG": Form("LOAD", "d a", _ACCESS, space="GLOBAL"),
    "LDS": Form("LOAD", "d a", f"{_SIZES} U", space="SHARED"),
    "LDL": Form("LOAD", "d a", f"{_SIZES} LU", space="LOCAL"),
    "ST": Form("STORE", "a v", _ACCESS),
    "STG": Form("STORE", "a v", _ACCESS, space="GLOBAL"),
    "STS": Form("STORE", "a v", _SIZES, space="SHARED"),
    "STL": Form("STORE", "a v", _SIZES, space="LOCAL"),
    "ATOM": Form("ATOM", "P d a v v?", _ATOMIC, "U32"),
    "ATOMG": Form("ATOM", "P d a v v?", _ATOMIC, "U32", "GLOBAL"),
    "ATOMS": Form("ATOM", "P- d a v? v?", f"{_ATOMIC} POPC", "U32", "SHARED"),
    "RED": Form("ATOM", "P- d- a v v-", _ATOMIC, "U32", "GLOBAL"),
    "REDG": Form("ATOM", "P- d- a v v-", _ATOMIC, "U32", "GLOBAL"),
    "QSPC": Form("QSPC", "P d a", "E S L G"),
    # Control
    "BRA": Form("BRA", "q? i? t", "DIV CONV U"),
    "CALL": Form("BRA", "q? i- t", "REL NOINC"),
    "CALL.ABS": Form("CALLOUT", "q? i", "ABS NOINC"),
    "BRX": Form("BRX", "q? i t?"),
    "BRXU": Form("BRX", "q? i t?"),
    "RET": Form("BRX", "q? i t", "REL NODEC"),
    "EXIT": Form("EXIT", "q?"),
    "BPT": Form("TRAP", "q- i?", "TRAP"),
    "BAR": Form("BAR", "q- i p?", "SYNC RED AND OR POPC DEFER_BLOCKING"),
    "B2R": Form("B2R", "d P?", "RESULT"),
    "BSSY": Form("BSSY", "d t"),
    "BSYNC": Form("BSYNC", "q- d"),
    "BREAK": Form("BREAK", "q? d"),
    "WARPSYNC": Form("WARPSYNC", "q- i? t?", "ALL COLLECTIVE EXCLUSIVE"),
    "NOP": Form("NOP", ""),
    # These only wait for earlier instructions or for time to pass.
    "YIELD": Form("HINT", ""),
    "ENDCOLLECTIVE": Form("HINT", ""),
    "ERRBAR": Form("HINT", ""),
    "CGAERRBAR": Form("HINT", ""),
    "NANOSLEEP": Form("HINT", "i"),
    "MEMBAR": Form("HINT", "", "SC ALL CTA GPU SYS VC"),
    "CCTL": Form("HINT", "", "IVALL"),
}
# The uniform datapath does the same work, once for a whole warp.
_UNIFORM = "MOV SEL IADD3 IMAD LEA ISETP LOP3 PLOP3 SHF PRMT SGXT BMSK POPC FLO BREV LDC"
FORMS |= {f"U{opcode}": FORMS[opcode] for opcode in _UNIFORM.split()}
