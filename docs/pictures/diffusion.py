"""The rings that tell the diffusion schemes apart."""

import numpy as np
from matplotlib.figure import Figure

import gpufilt as gf
from docs.pictures.panels import grid, shaded

SIDE = 256
PANELS = {
    "input": {"time": 0},
    'scheme="optimal", damping=0': {"damping": 0},
    'scheme="optimal" (the default)': {},
    'scheme="standard"': {"scheme": "standard"},
    'scheme="nonnegative"': {"scheme": "nonnegative"},
    'scheme="aos"': {"scheme": "aos"},
}


def draw() -> Figure:
    radius = np.hypot(*(np.indices((SIDE, SIDE)) - (SIDE - 1) / 2))
    rings = 127.5 * np.cos(np.pi * radius**2 / SIDE)
    quadrants = {}
    for title, keywords in PANELS.items():
        result = gf.coherence_diffusion(rings, **{"time": 24, "rho": 1, "contrast": 1} | keywords)
        quadrants[title] = shaded(result[SIDE // 2 :, SIDE // 2 :], -127.5, 127.5)
    return grid(quadrants, 3, zoom=2)
