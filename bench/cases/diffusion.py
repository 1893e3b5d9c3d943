"""Diffusion and inpainting."""

from bench import composed
from bench.cases.case import Case, by_both, step

CASES = (
    Case(
        "Diffusion",
        "coherence_diffusion, one step",
        step("coherence_diffusion", 1, contrast=20, damping=0),
        by_both(composed.coherence_step, 2, 20),
    ),
)
