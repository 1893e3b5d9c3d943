"""Warps."""

from typing import Any

import numpy as np

from bench.cases.case import Array, Case, Formulation, step


def _warp() -> Case:
    def places(xp: Any, dy: Array, dx: Array) -> tuple[Array, Array]:
        line = xp.arange(len(dy), dtype=dy.dtype)
        return line[:, None] + dy, line + dx

    def displacements(image: Array) -> dict[str, Array]:
        y, x = np.indices(image.shape, np.float32)
        # In 32nds of a pixel, to which OpenCV rounds.
        return {
            "dy": np.rint(192 * np.sin(x / 150)) / 32,
            "dx": np.rint(256 * np.cos(y / 200)) / 32,
        }

    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out, dy, dx: it.cv.remap(
            a, *places(np, dy, dx)[::-1], it.cv.INTER_LINEAR, out
        ),
        "scipy": lambda it, a, out, dy, dx: it.ndimage.map_coordinates(
            a, it.xp.stack(places(it.xp, dy, dx)), output=out, order=1
        ),
    }
    pipeline = step("warp", interpolation="linear", max_shift=8)
    return Case("Motion", "warp, linear", pipeline, peers, images=displacements)


CASES = (_warp(),)
