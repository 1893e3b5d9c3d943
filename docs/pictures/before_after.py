"""The picture of the README."""

import numpy as np
from matplotlib.figure import Figure

import gpufilt as gf
from docs.pictures.panels import grid, shaded
from gpufilt.core.synthetic import synthetic_scene


def draw() -> Figure:
    scene = synthetic_scene(400)
    panels = {
        "A noisy scene with a nodata collar": np.where(scene == 0, np.nan, scene),
        "edge_diffusion(time=4, couple_bands=True)": gf.edge_diffusion(
            scene, 4, couple_bands=True, nodata=0
        ),
    }
    return grid({title: shaded(image, 20, 225) for title, image in panels.items()}, 2)
