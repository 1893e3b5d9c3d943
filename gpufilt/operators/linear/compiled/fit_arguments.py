"""Packs a plane fit into the arguments of kernels/linear/plane_fit.cuh and refit.cuh."""

from collections.abc import Sequence

from ....backends.compiled import sources
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import Shape, TileLimits
from ....core.image import Source
from ..plane_fit import PlaneFit


def set_fit(
    launch: Launch,
    source: Source,
    fit: PlaneFit,
    axes: Sequence[int] | None = None,
    windows_at: Sequence[int] | None = None,
) -> None:
    """Fill in the argument `fit`, except for its plane.

    `axes` are those of the source that the launch sees, and by default the filtered ones. For a
    kernel that applies the window, `windows_at` holds indices into its weights: first that of a 1,
    which is the window of an axis that is not filtered, then that of each filtered axis's taps.
    """
    field, border = launch.arguments.fit, fit.border(source)
    field.border = sources.enum("Border")[border.mode]
    field.skips_outside = border.mode == "constant"
    filtered = range(source.pixels.ndim)[-len(fit.reach) :]
    described = fit.axes(source)
    for seen, axis in zip(field.axes, (-1, -1, *(axes or filtered))[-3:], strict=True):
        if windows_at is not None:
            seen.first, seen.count = windows_at[0], 1
        if axis in filtered:
            index = filtered.index(axis)
            seen.margin, _, seen.folds = described[index]
            if windows_at is not None:
                seen.first, seen.count = windows_at[1 + index], fit.window.shape[index]
                seen.reach = fit.reach[index]


def shape_of_tables(fetched: Shape, depth: int = 1) -> Shape:
    """Return the shape of a `Refit`'s tables, if a tile reads `depth` planes of shape `fetched`."""
    return 2, sum(fetched) + depth


def width_for_row_sums(limits: TileLimits, itemsize: int, width: int) -> int:
    """Widen a plane, if need be, so that `RowStrips` can give each of its strips a vector."""
    lanes = (limits.vector_bytes or itemsize) // itemsize
    return max(width, lanes * sources.constant("linear/refit.cuh", "ROW_SUMS"))
