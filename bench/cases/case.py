"""One call of an operator, with its peers and the check of its result."""

import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

import gpufilt as gf
from bench.composed import ByOpenCv, ByScipy

Array = Any
Formulation = Callable[..., Any]
"""Takes a peer's modules, the image, an array for one result, and the further images."""
Scale = Literal["small", "usual", "large"]


class Case(NamedTuple):
    family: str
    """The heading under which a page shows it."""
    name: str
    pipeline: Callable[..., gf.Pipeline]
    """Takes the further images."""
    peers: dict[str, Formulation]
    """By dialect. That of SciPy, in float64, is also the oracle unless there is another."""
    dtypes: tuple[str, ...] = ("float32",)
    """Of the input, and of the result too unless there is a `result_dtype`."""
    images: Callable[[Array], dict[str, Array]] = lambda image: {}
    reach: int | None = 16
    """Results are checked this far from the borders, where peers differ. None: all of them."""
    oracle: Callable[..., Any] | None = None
    tolerance: float = 1e-4
    """Of the result's magnitude, besides the rounding of integers."""
    peer_tolerance: float = 5e-3
    """Some round their taps, or their intermediate results."""
    summary: Callable[[Array], Array] = np.max
    """Of the errors."""
    scale: Scale | None = "usual"
    """Of the main parameter. None: the operator has no parameter that could change its cost."""
    result_dtype: str | None = None
    scene: Callable[[Array], Array] = lambda texture: texture
    """Makes the input, with as many pixels: it may add holes, or cut the texture into chips."""

    @property
    def operator(self) -> str:
        """The name that the case's own begins with."""
        return re.split("[ ,]", self.name)[0]


def step(name: str, *args: Any, **keywords: Any) -> Callable[..., gf.Pipeline]:
    return lambda **images: gf.Pipeline().then(name, *args, **keywords, **images)


def at_three_scales(make: Callable[[Any], Case], small: Any, usual: Any, large: Any) -> list[Case]:
    """The cases that `make` gives for three values of a parameter.

    `large` is ten times `usual`, or as large as the parameter can sensibly be.
    """
    values: dict[Scale, Any] = {"small": small, "usual": usual, "large": large}
    return [make(value)._replace(scale=scale) for scale, value in values.items()]


def by_both(function: Callable[..., Any], *args: Any, **keywords: Any) -> dict[str, Formulation]:
    return {
        dialect: lambda it, a, out, by=by, **images: function(
            by(it), a, *images.values(), *args, **keywords
        )
        for dialect, by in (("opencv", ByOpenCv), ("scipy", ByScipy))
    }
