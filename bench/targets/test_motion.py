import cv2
import numpy as np

import gpufilt as gf
from gpufilt.design import builtin
from tests.support.motion_scenes import endpoint_error, moved, tensor_flow_by_scipy, texture

SIDE = 1024


def swirl():
    y, x = np.indices((SIDE, SIDE), np.float32)
    return 6 * np.sin(x / 150), 8 * np.cos(y / 200)


def test_optical_flow(race):
    dy, dx = swirl()
    moving = texture((SIDE, SIDE)).clip(0, 255).astype(np.uint8)
    reference = gf.warp(moving, dy, dx, dtype=np.uint8)
    dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)

    def check(ours, *theirs):
        error = np.median(endpoint_error(ours, dy, dx))
        for other in theirs:
            assert error < np.median(endpoint_error((other[..., 1], other[..., 0]), dy, dx)) < 0.3

    race(
        lambda: gf.optical_flow(reference, moving),
        {
            "Farneback": lambda: cv2.calcOpticalFlowFarneback(
                reference, moving, None, 0.5, 3, 15, 3, 5, 1.2, 0
            ),
            "DIS": lambda: dis.calc(reference, moving, None),
        },
        check,
        at_least=2,
        rounds=7,
    )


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
