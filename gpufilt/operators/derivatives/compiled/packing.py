"""Packs masks into the arguments of kernels/derivatives/bank.cuh and short_bank.cuh."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import TileLimits, padded_taps
from ....core.image import Source
from ....core.masks import SeparableMask, Weights
from ...linear.compiled.fit_arguments import set_fit
from ...linear.plane_fit import PlaneFit
from ..primitives import Bank, bank_halo

# The banks that short_bank.cuh has code for, by their masks' orders along y and x.
_SHORT_BANKS = {
    "gradient": ((1, 0), (0, 1)),
    "hessian": ((2, 0), (1, 1), (0, 2)),
}
_SUMMED_SHORT_BANKS = {"laplace": ((2, 0), (0, 2))}
_SHORT_SIDES = (3, 5)


def with_rounded_radii(limits: TileLimits, shape: Sequence[int], bank: Bank) -> Bank:
    """Pad the masks along y and x, if a launch over this shape gets a specialised instance."""
    return _padded(bank) if limits.specialises(shape) else bank


@lru_cache(maxsize=64)
def _padded(bank: Bank) -> Bank:
    return tuple(SeparableMask((*m.taps[:-2], *map(padded_taps, m.taps[-2:]))) for m in bank)


def pack_masks(
    launch: Launch,
    source: Source,
    fit: PlaneFit,
    bank: Bank,
    *others: SeparableMask,
    is_summed: bool = False,
) -> int:
    """Set `masks`, `reach`, `short_bank`, `weights` and `fit`. Return the masks' tap count."""
    short_bank, bank = _as_short_bank(bank, is_summed)
    masks = (*bank, *others)
    (*fields, window), taps = _flatten((*masks, fit.window))
    launch.arguments.masks[: len(fields)] = fields
    launch.arguments.reach = (0, *bank_halo(bank))[-3:]
    launch.arguments.short_bank = sources.enum("ShortBank")[short_bank]
    launch.set_weights(launch.arguments.weights, taps)
    windows_at = [axis.first for axis in (window.z, window.y, window.x)[-len(fit.reach) :]]
    set_fit(launch, source, fit, windows_at=[0, *windows_at])
    return sum(sum(mask.shape) for mask in masks)


@lru_cache(maxsize=64)
def _flatten(masks: Bank) -> tuple[list[Any], Weights]:
    """Return a `BankMask` for each mask, and the one list of taps that they point into.

    Equal lines of taps are listed once, since a GPU takes only a short list by value.
    """
    fields, taps = [], [1.0]
    starts: dict[bytes, int] = {}
    for mask in masks:
        axes = [(0, 1, False)]
        # The first axis that differentiates removes the data's offset for the axes after it.
        centred = mask.zero_sums.index(True) if any(mask.zero_sums) else None
        for axis, line in enumerate(mask.taps):
            start = starts.setdefault(line.tobytes(), len(taps))
            if start == len(taps):
                taps.extend(line)
            axes.append((start, len(line), axis == centred))
        fields.append(sources.struct("BankMask")(*axes[-3:], mask.total))
    return fields, np.array(taps)


@lru_cache(maxsize=64)
def _as_short_bank(bank: Bank, is_summed: bool) -> tuple[str, Bank]:
    """Return the `ShortBank` that computes a bank, or "none", and the masks as that takes them."""
    side = 2 * max(bank_halo(bank)) + 1
    lines = [taps for mask in bank for taps in mask.taps]
    if (
        side not in _SHORT_SIDES
        or bank_halo(bank) != (side // 2,) * 2
        or not all(len(taps) % 2 for taps in lines)
    ):
        return "none", bank
    for name, masks in (_SUMMED_SHORT_BANKS if is_summed else _SHORT_BANKS).items():
        orders = [order for mask in masks for order in mask]
        if len(orders) == len(lines) and all(map(is_like_derivative, lines, orders)):
            squares = ([np.pad(t, (side - len(t)) // 2) for t in mask.taps] for mask in bank)
            return f"{name}{side}", tuple(map(SeparableMask, squares))
    return "none", bank


def is_like_derivative(taps: Weights, order: int) -> bool:
    """Return whether the taps have the symmetry and the sum of a derivative of this order."""
    misfit = np.abs(taps - (-1) ** order * taps[::-1]).max() + (abs(taps.sum()) if order else 0)
    return bool(misfit <= 1e-14 * np.abs(taps).sum())
