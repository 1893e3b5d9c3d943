import cv2
import numpy as np
import pytest

import gpufilt as gf
from gpufilt.design import builtin
from tests.support.flow_scenes import finest_dis
from tests.support.motion_scenes import (
    endpoint_error,
    middlebury,
    moved,
    tensor_flow_by_scipy,
    texture,
)

SIDE = 1024


def swirl():
    y, x = np.indices((SIDE, SIDE), np.float32)
    return 6 * np.sin(x / 150), 8 * np.cos(y / 200)


def race_dis(race, reference, moving, dy, dx):
    def check(ours, theirs):
        assert np.nanmean(endpoint_error(ours, dy, dx)) < np.nanmean(endpoint_error(theirs, dy, dx))

    dis = finest_dis()
    race(
        lambda: gf.optical_flow(reference, moving),
        {"DIS": lambda: dis(reference, moving)},
        check,
        at_least=1.5,
        rounds=7,
    )


def test_optical_flow(race):
    dy, dx = swirl()
    moving = texture((SIDE, SIDE)).clip(0, 255).astype(np.uint8)
    race_dis(race, gf.warp(moving, dy, dx, dtype=np.uint8), moving, dy, dx)


@pytest.mark.parametrize("name", ["RubberWhale", "Grove2", "Venus"])
def test_optical_flow_on_middlebury(race, data, name):
    race_dis(race, *middlebury(data, name))


def test_sequence_flow(race):
    scene = texture((256, 256))
    frames = np.float32([moved(scene, -0.4 * t, 0.7 * t) for t in range(16)])
    design = builtin.GRADIENTS["optimal5", 3]

    def check(ours, theirs):
        inner = np.s_[:, 2:-2, 2:-2, 2:-2]  # SciPy extends the products, and gpufilt the frames
        assert np.isclose(ours, theirs, rtol=0, atol=1e-3, equal_nan=True)[inner].mean() > 0.999

    race(
        lambda: gf.sequence_flow(frames),
        {
            "SciPy and eigh": lambda: tensor_flow_by_scipy(
                frames, design.derivative, design.smoother
            )
        },
        check,
        at_least=30,
        rounds=3,
    )


def test_warp(race):
    image, (dy, dx) = np.float32(texture((SIDE, SIDE))), swirl()
    y, x = np.indices(image.shape, np.float32)
    y, x = y + dy, x + dx

    def check(ours, theirs):
        assert np.abs(ours - theirs).max() < 2  # OpenCV rounds positions to 1/32 of a pixel

    race(
        lambda: gf.warp(image, dy, dx, interpolation="optimal8"),
        {"Lanczos": lambda: cv2.remap(image, x, y, cv2.INTER_LANCZOS4, None, cv2.BORDER_REFLECT)},
        check,
    )
