"""What notch and destripe remove."""

import numpy as np
from matplotlib.figure import Figure

import gpufilt as gf
from docs.pictures.panels import grid, shaded

SIDE = 192


def draw() -> Figure:
    rng = np.random.default_rng(3)
    fields = gf.gaussian(rng.normal(size=(SIDE, SIDE)), 7)
    scene = 80 + 30 * np.digitize(fields, [-0.03, 0, 0.03]) + rng.normal(0, 2, fields.shape)
    y, x = np.indices(scene.shape)
    spoilt = scene + rng.normal(0, 10, (SIDE, 1)) + 18 * np.sin(2 * np.pi * (0.07 * y + 0.13 * x))
    panels = {
        "stripes and a wave": (spoilt, 40, 210),
        "spectrum": (gf.spectrum(spoilt), 5, 11),
        "notch((0.07, 0.13), 0.02)": (gf.notch(spoilt, (0.07, 0.13), 0.02), 40, 210),
        "destripe": (gf.destripe(spoilt), 40, 210),
    }
    return grid({title: shaded(*panel) for title, panel in panels.items()}, 4)
