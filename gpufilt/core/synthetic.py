"""Synthetic images for the demo, the manual's pictures, the self-check and the tests."""

import numpy as np
from numpy.typing import NDArray

_CROPS = ((70, 110, 55), (120, 145, 70), (190, 170, 105), (150, 115, 80), (45, 80, 50))
_WATER, _ROAD = (40, 75, 120), (215, 210, 200)


def synthetic_scene(side: int = 640, noise: float = 18, collar: bool = True) -> NDArray[np.uint8]:
    """Draw furrowed fields, a river and two roads in RGB, with shape (3, side, side).

    `noise` is a standard deviation in counts. With `collar`, pixels outside a tilted square are 0,
    as around a satellite's swath. No other pixel is 0.
    """
    random = np.random.default_rng(0)
    y, x = np.mgrid[:side, :side].astype(np.float32)
    along, across = 0.94 * x + 0.34 * y, 0.94 * y - 0.34 * x
    strip = (across + 6 * np.sin(along / 70)) // 58
    field = (31 * strip + (along + 37 * strip) // 84).astype(int) % 97

    colours = random.choice(_CROPS, 97) * random.uniform(0.85, 1.15, (97, 1))
    angle = random.uniform(0, np.pi, 97)[field]
    furrows = 9 * np.sin(0.7 * (x * np.cos(angle) + y * np.sin(angle)))
    scene = colours[field] + furrows[..., None]

    river = y - side * (0.55 + 0.16 * np.sin(6 * x / side) + 0.04 * np.sin(17 * x / side))
    roads = np.minimum(abs(across - 0.2 * side), abs(x - side * (0.6 + 0.1 * np.sin(4 * y / side))))
    for colour, cover in ((_WATER, side / 45 - abs(river)), (_ROAD, 2 - roads)):
        scene += np.clip(cover, 0, 1)[..., None] * (colour - scene)

    scene = np.clip(np.rint(scene + random.normal(0, noise, scene.shape)), 1, 255)
    if collar:
        y, x = y / side - 0.5, x / side - 0.5
        scene[np.maximum(abs(0.98 * x + 0.2 * y), abs(0.98 * y - 0.2 * x)) > 0.42] = 0
    return np.ascontiguousarray(scene.transpose(2, 0, 1), np.uint8)


def synthetic_image(shape: tuple[int, ...], seed: int = 0) -> NDArray[np.float64]:
    """Draw noisy, curved stripes with shape (bands, rows, columns).

    The values run from about 20 to 235, and the image has a local orientation everywhere.
    """
    band, y, x = np.indices(shape, sparse=True)
    stripes = np.sin(0.5 * x + 0.3 * y + 2 * np.sin(0.11 * y + band) + np.cos(0.07 * x))
    return np.asarray(128 + 85 * stripes + np.random.default_rng(seed).uniform(-22, 22, shape))


def synthetic_gaps(shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return a mask of missing pixels with shape (bands, rows, columns).

    It marks the top left corner, a square gap with one valid pixel in it, and scattered pixels in
    the top left quarter.
    """
    _, y, x = np.indices(shape, sparse=True)
    scattered = np.random.default_rng(1).random(shape) < 0.05
    gap = (abs(y - 11) < 4) & (abs(x - 14) < 4) & ((y != 11) | (x != 14))
    return np.asarray((x + y < 7) | gap | (scattered & (y < shape[1] / 2) & (x < shape[2] / 2)))
