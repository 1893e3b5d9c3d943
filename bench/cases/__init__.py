"""What the harness times: calls of every operator, and the same in each peer's words.

A case's name stands in saved runs, so a case that changes what it computes needs a new one.
"""

from bench.cases import (
    corrections,
    denoising,
    dense,
    derivatives,
    diffusion,
    geometry,
    linear,
    morphology,
    motion,
    pointwise,
    restoration,
    segmentation,
    sequences,
    spectral,
)

CASES = (
    *linear.CASES,
    *dense.CASES,
    *derivatives.CASES,
    *diffusion.CASES,
    *geometry.CASES,
    *motion.CASES,
    *sequences.CASES,
    *spectral.CASES,
    *restoration.CASES,
    *corrections.CASES,
    *morphology.CASES,
    *denoising.CASES,
    *segmentation.CASES,
    *pointwise.CASES,
)
