"""Writes the entry point of a chain, and packs its arguments into the room that CUDA gives them."""

import ctypes
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.memory import round_up
from ..compiled import sources
from ..compiled.members import members_of, offset_in
from . import specialisation

NAME = "chain"
MAX_PARAMETER_BYTES = 4096

_WORD = 8  # bytes
_WEIGHTS_STEP = 128  # bytes; so that most new lists of weights compile nothing


def needed_words(links: Sequence[Any]) -> NDArray[np.bool_]:
    """Say which words of a Chain and of its links' arguments the kernel may read.

    It needs the Chain's grid, but no absent image and no unused room for weights.
    """
    header = np.zeros(ctypes.sizeof(sources.struct("Chain")), bool)
    header[: ctypes.sizeof(sources.struct("Grid"))] = True
    parts = [header]
    for link in links:
        parts.append(needed := np.ones(ctypes.sizeof(link), bool))
        for image in (*members_of(link, "Source"), *members_of(link, "Target")):
            needed[offset_in(link, image) :][: ctypes.sizeof(image)] = bool(image.pixels.data)
        for weights in members_of(link, "Weights"):
            near = needed[offset_in(link, weights.near) :][: ctypes.sizeof(weights.near)]
            near[round_up(weights.near_bytes, _WEIGHTS_STEP) :] = False
    return np.concatenate(parts)[::_WORD]


def instance_name(
    kernels: Sequence[str], chain: Any, links: Sequence[Any], needed: NDArray[np.bool_]
) -> str:
    """Return a name for all that an instance knows. Chains that agree in it share one."""
    known = b"".join(map(specialisation.known_part, (_header(chain), *links)))
    return f"{NAME} of {', '.join(kernels)}: {hashlib.sha256(known + needed.tobytes()).hexdigest()}"


def cuda_source(
    kernels: Sequence[str],
    chain: Any,
    links: Sequence[Any],
    needed: NDArray[np.bool_],
    threads: int,
    most_blocks: int,
) -> str:
    """Return the source for blocks of `threads`, of which shared memory holds `most_blocks`."""
    files = [sources.folder() / "runtime/chain.cuh", *(sources.kernels()[k].file for k in kernels)]
    structs = ["Chain", *(type(link).__name__ for link in links)]
    packed = np.where(needed, needed.cumsum() - 1, 0)  # what is not needed is never read

    def constant(name: str, values: Any) -> str:
        def place(at: int) -> int:
            word, byte = divmod(offset_in(chain, values) + at, _WORD)
            return int(packed[word]) * _WORD + byte

        return specialisation.constant(name, values, place)

    real = kernels[0].rpartition("_")[2]
    blocks = ", ".join(f"BLOCKS<{struct}, {real}>" for struct in structs[1:])
    lines = [
        specialisation.declarations(NAME, files, structs, threads),
        constant("KNOWN", _header(chain)),
        *(constant(f"LINK{index}", link) for index, link in enumerate(links)),
        f"CHAIN_KERNEL({NAME}, {needed.sum() * _WORD}, {most_blocks}, {blocks}) {{",
        f"  const Tile core = this_tile<{real}>(KNOWN.grid);",
    ]
    for index, kernel in enumerate(kernels):
        lines.append(f"  RUN_LINK({kernel.rpartition('_')[0]}, {real}, core, {index});")
    return "\n".join((*lines, "}\n"))


def parameter_bytes(links: Sequence[Any]) -> int:
    return int(needed_words(links).sum()) * _WORD


def _header(chain: Any) -> Any:
    return sources.struct("Chain").from_buffer(chain)
