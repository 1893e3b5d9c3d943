"""The primitives of the linear family: correlation with a separable and with a dense mask."""

from typing import Literal

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import Blend, DenseMask, SeparableMask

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
