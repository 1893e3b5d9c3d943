"""Correlation."""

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
    """Left to itself, it takes long lists of taps through transforms."""


@Primitive
def correlate_dense(
    backend: Backend, source: Source, target: Target, mask: DenseMask, method: Method = "auto"
) -> None: ...
