import cv2
import numpy as np
import pytest

import gpufilt as gf
from bench.images import texture


def check(ours, theirs):
    assert np.abs(ours - theirs).max() < 0.5  # OpenCV's positions are float32


@pytest.mark.parametrize(("side", "at_least"), [(4096, 1), (256, 0.7)])
def test_linear_affine_warp(race, side, at_least):
    image, out = texture(side, "float32"), np.zeros((2, side, side), np.float32)
    by_x_and_y = cv2.getRotationMatrix2D((side / 2, side / 2), 10, 1)
    matrix, flags = by_x_and_y[::-1, [1, 0, 2]], cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    race(
        lambda: gf.affine_warp(image, matrix, interpolation="linear", out=out[0]),
        {
            "OpenCV": lambda: cv2.warpAffine(
                image, by_x_and_y, image.shape, out[1], flags, cv2.BORDER_REFLECT
            )
        },
        check,
        at_least=at_least,
    )


def test_linear_warp(race):
    image, out = texture(4096, "float32"), np.zeros((2, 4096, 4096), np.float32)
    y, x = np.indices(image.shape, np.float32)
    dy, dx, flags = 6 * np.sin(x / 150), 8 * np.cos(y / 200), cv2.WARP_RELATIVE_MAP
    race(
        lambda: gf.warp(image, dy, dx, interpolation="linear", out=out[0]),
        {
            "OpenCV": lambda: cv2.remap(
                image, dx, dy, cv2.INTER_LINEAR | flags, out[1], cv2.BORDER_REFLECT
            )
        },
        check,
        at_least=1,
    )
