"""Correlation."""

from typing import Literal

from ..images import Source, Target
from ..masks import Blend, DenseMask, SeparableMask
from ..primitive import Primitive
from ..protocol import Backend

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
    """Left to itself, it takes long lists of taps through transforms."""


@Primitive
def correlate_dense(
    backend: Backend, source: Source, target: Target, mask: DenseMask, method: Method = "auto"
) -> None: ...
