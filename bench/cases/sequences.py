"""Flow through a sequence of frames."""

from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

import gpufilt as gf
from bench.cases.case import Array, Case, at_three_scales
from gpufilt.design import builtin

_FRAMES = 16


def _film(texture: Array) -> Array:
    """A part of the texture that moves down and to the right, by one pixel in each frame."""
    part = texture[: len(texture) // 4, : len(texture) // 4]
    return np.array([np.roll(part, (t, t), (0, 1)) for t in range(_FRAMES)])


@cache
def _design(taps: int) -> Any:
    return builtin.GRADIENTS.get((f"optimal{taps}", 3)) or gf.design.gradient(taps, ndim=3)


def _sequence_flow(taps: int) -> Case:
    """The peer finds only the full flow, without its confidence."""

    def by_scipy(it: Any, a: Array, out: Array) -> tuple[Array, Array]:
        def filtered(values: Array, masks: Any) -> Array:
            for axis, mask in enumerate(masks):
                values = it.ndimage.correlate1d(values, it.xp.asarray(mask), axis, mode="wrap")
            return values

        a, window = a.astype(out.dtype), [np.array([1, 4, 6, 4, 1]) / 16] * 3
        masks = np.where(np.eye(3)[..., None], _design(taps).derivative, _design(taps).smoother)
        gradient = [filtered(a, along) for along in masks]
        tensor = it.xp.zeros((*a.shape, 3, 3), a.dtype)
        for i, j in combinations_with_replacement(range(3), 2):
            tensor[..., j, i] = filtered(gradient[i] * gradient[j], window)
        smallest = it.xp.linalg.eigh(tensor)[1][..., 0]
        return smallest[..., 1] / smallest[..., 0], smallest[..., 2] / smallest[..., 0]

    return Case(
        "Motion",
        f"sequence_flow, {taps} taps",
        lambda: gf.Pipeline().then("sequence_flow", family=_design(taps), mode="wrap"),
        {"scipy": by_scipy},
        reach=None,
        oracle=lambda a: (np.ones(a.shape), np.ones(a.shape)),
        tolerance=0.02,
        peer_tolerance=0.02,
        summary=lambda errors: np.median(np.nan_to_num(errors[_FRAMES // 2], nan=np.inf)),
        scene=_film,
    )


CASES = at_three_scales(_sequence_flow, 3, 5, 7)
