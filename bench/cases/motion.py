"""Optical flow."""

from typing import Any

import numpy as np

from bench.cases.case import Array, Case, at_three_scales, step
from bench.images import SHIFT, shifted


def _dis(it: Any, a: Array, out: Array, moving: Array) -> tuple[Array, Array]:
    """DIS at its finest scale is the one peer that is about as accurate. It takes only bytes."""
    method = it.cv.DISOpticalFlow_create(it.cv.DISOPTICAL_FLOW_PRESET_MEDIUM)
    method.setFinestScale(0)
    flow = method.calc(a, moving, None)
    return flow[..., 1], flow[..., 0]


def _optical_flow(max_shift: int) -> Case:
    """The peer has a method of its own, so both are held to the true shift."""
    return Case(
        "Motion",
        f"optical_flow, max_shift {max_shift}",
        step("optical_flow", max_shift=max_shift),
        {"opencv": _dis},
        dtypes=("uint8",),
        result_dtype="float32",
        images=lambda image: {"moving": shifted(image)},
        oracle=lambda a, moving: tuple(np.full(a.shape, part) for part in SHIFT),
        tolerance=0.05,
        peer_tolerance=0.25,
        summary=np.median,
    )


CASES = (*at_three_scales(_optical_flow, 3, 32, 320),)
