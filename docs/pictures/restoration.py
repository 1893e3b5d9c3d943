"""What wiener's balance does."""

import numpy as np
from matplotlib.figure import Figure

import gpufilt as gf
from docs.pictures.panels import grid, shaded

SIDE = 192


def draw() -> Figure:
    y, x = np.indices((SIDE, SIDE)) - (SIDE - 1) / 2
    spokes = np.clip(np.hypot(y, x) / 12 * np.sin(20 * np.arctan2(y, x)), -1, 1)
    chart = 128 + 70 * spokes * (np.hypot(y, x) < 80)
    psf = gf.design.defocus_psf(4)
    blurred = gf.convolve(chart, psf) + np.random.default_rng(0).normal(0, 2, chart.shape)
    panels = {"defocus_psf(4), and noise": blurred} | {
        f"balance={balance}": gf.wiener(blurred, psf, balance, penalty="laplace")
        for balance in (0.0001, 0.003, 0.3)
    }
    return grid({title: shaded(image, 23, 233) for title, image in panels.items()}, 4)
