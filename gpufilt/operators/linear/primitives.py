"""The primitives of the linear family: correlation with a separable and with a dense mask."""

from collections.abc import Sequence
from typing import Literal

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import Blend, DenseMask, SeparableMask
from .plane_fit import PlaneFit

Method = Literal["auto", "direct", "fft"]


@Primitive
def correlate_separable(
    backend: Backend,
    source: Source,
    target: Target,
    mask: SeparableMask,
    blend: Blend | None = None,
    method: Literal["auto", "direct"] = "auto",
) -> None:
    """Correlate with the outer product of the mask's taps, as `correlate_dense` would.

    With a `blend`, the result is `gain * filtered + addend_gain * addend`. Method "auto" may take
    long lists of taps through Fourier transforms, and "direct" never does.
    """


@Primitive
def correlate_dense(
    backend: Backend, source: Source, target: Target, mask: DenseMask, method: Method = "auto"
) -> None:
    """Correlate the last one to three axes with a mask w, whose centre c is at `shape // 2`::

        out[p] = sum over k of w[k] * f[p + k - c]

    A missing neighbour counts as the |w|-weighted mean of the valid pixels under the mask, or as
    f[p] if they have no weight. A missing pixel stays missing. The method changes only the
    rounding.
    """


@Primitive
def correlate_fitted(
    backend: Backend,
    source: Source,
    targets: Sequence[Target],
    masks: Sequence[SeparableMask | DenseMask],
    fit: PlaneFit,
    blend: Blend | None = None,
) -> None:
    """Correlate with each mask, with a local plane in place of the missing neighbours.

    For the pixel p, a missing neighbour q counts as P(q). The plane P has the least sum of::

        window[q - p] * (f[q] - P(q))**2,   over the valid q

    It is level along an axis in which the valid pixels have a variance below 1e-4 square pixels. It
    is level altogether, and so is their weighted mean, if their coordinates along the other axes
    have a correlation matrix whose determinant is below 1e-4.

    `PlaneFit.axes` says where a pixel beyond an edge lies, and a constant outside is not fitted. A
    missing pixel stays missing. Only separable masks take a `blend`.
    """
