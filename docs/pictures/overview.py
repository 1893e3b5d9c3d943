"""One operator of each kind, on the same scene."""

import numpy as np
from matplotlib.figure import Figure

import gpufilt as gf
from docs.pictures.panels import grid, shaded
from gpufilt.core.synthetic import synthetic_scene


def draw() -> Figure:
    scene = synthetic_scene(320, noise=14, collar=False).mean(axis=0)[20:220, 70:270]
    smoothed = {
        "input": scene,
        "gaussian(2)": gf.gaussian(scene, 2),
        "median(5)": gf.median(scene, 5),
        "bilateral(2, 20)": gf.bilateral(scene, 2, 20),
        "coherence_diffusion(10)": gf.coherence_diffusion(scene, 10),
        "edge_diffusion(4)": gf.edge_diffusion(scene, 4),
        "bilateral_chain(20)": gf.bilateral_chain(scene, 20),
        "unsharp(3)": gf.unsharp(scene, 3),
    }
    features = {
        "gradient_magnitude": gf.gradient_magnitude(scene),
        "ridges: strength": gf.ridges(scene, sigmas=(1.5, 3)).strength,
        "orientation(4): coherence": gf.orientation(scene, 4).coherence,
        "top_hat(9)": gf.top_hat(scene, 9),
    }
    panels = {title: shaded(image, 35, 215) for title, image in smoothed.items()}
    panels |= {title: shaded(it, 0, np.percentile(it, 99)) for title, it in features.items()}
    return grid(panels, 4)
