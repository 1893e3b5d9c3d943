"""Optical flow."""

from typing import Any

import numpy as np

from bench.cases.case import Array, Case, step
from bench.images import SHIFT, shifted


def _optical_flow() -> Case:
    """Each peer has a method of its own, so all are held to the true shift."""

    def farneback(it: Any, a: Array, out: Array, moving: Array) -> tuple[Array, Array]:
        flow = it.cv.calcOpticalFlowFarneback(a, moving, None, 0.5, 3, 15, 3, 5, 1.2, 0)
        return flow[..., 1], flow[..., 0]

    def lucas_kanade(it: Any, a: Array, out: Array, moving: Array) -> tuple[Array, ...]:
        flow = it.registration.optical_flow_ilk(a, moving)
        return flow[0], flow[1]

    return Case(
        "Motion",
        "optical_flow",
        step("optical_flow"),
        {"opencv": farneback, "skimage": lucas_kanade},
        images=lambda image: {"moving": shifted(image)},
        oracle=lambda a, moving: tuple(np.full(a.shape, part) for part in SHIFT),
        tolerance=0.05,
        peer_tolerance=0.25,
        summary=np.median,
    )


CASES = (_optical_flow(),)
