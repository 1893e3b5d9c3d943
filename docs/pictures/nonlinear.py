"""The smoothers on one noisy scene."""

import numpy as np
from matplotlib.figure import Figure

import gpufilt as gf
from docs.pictures.panels import grid, shaded

SIDE = 128


def scene() -> np.ndarray:
    """A bright field, a faint one, a road and a track, with noise and bad pixels."""
    y, x = np.indices((SIDE, SIDE))
    clean = np.full((SIDE, SIDE), 90.0)
    clean[14:58, 12:60] = 190
    clean[np.hypot(y - 38, x - 94) < 22] = 115
    clean[y == 72 + x // 8] = 190
    clean[y == 96 + x // 8] = 130
    random = np.random.default_rng(0)
    return np.where(random.random(clean.shape) < 0.002, 255, random.normal(clean, 10))


def draw() -> Figure:
    noisy = scene()
    panels = {
        "input, noise of 10": noisy,
        "gaussian(2)": gf.gaussian(noisy, 2),
        "median(5)": gf.median(noisy, 5),
        "despike(120)": gf.despike(noisy, 120),
        "bilateral(2, 25)": gf.bilateral(noisy, 2, 25),
        "bilateral_chain(20)": gf.bilateral_chain(noisy, 20),
    }
    return grid({title: shaded(image, 50, 220) for title, image in panels.items()}, 3, zoom=2)
