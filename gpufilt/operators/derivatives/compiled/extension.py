"""Extends an image for a wide window: as far as that reaches, but by no more than a period."""

from collections.abc import Sequence
from typing import NamedTuple

from ....backends.fft import period_of
from ....core.image import Border
from ....core.memory import round_up

PERIODIC = Border("wrap")
"""The border of an extended image. The results that count reach it only after whole periods."""


class Extension(NamedTuple):
    """The place of an image within its extension."""

    corner: tuple[int, ...]
    shape: tuple[int, ...]
    """That of the extension, along all axes."""
    core: tuple[slice, ...]
    """The index of the image and its margin."""

    @classmethod
    def of(
        cls, shape: Sequence[int], mode: str, radii: Sequence[int], margin: int = 0
    ) -> "Extension":
        """Extend the last axes, so that a window is right in the image and `margin` beyond it.

        `mode` is "reflect", "mirror" or "wrap".
        """
        batch, sizes = shape[: -len(radii)], shape[-len(radii) :]
        corner, lengths, core = [], [], [slice(None)] * len(batch)
        for size, radius in zip(sizes, radii, strict=True):
            period, kept = period_of(mode, size), size + 2 * margin
            assert period
            length, start = min((kept + 2 * radius, radius), (round_up(kept, period), 0))
            corner.append(start + margin)
            lengths.append(length)
            core.append(slice(start, start + kept))
        return cls(tuple(corner), (*batch, *lengths), tuple(core))
