"""What the GPU kernels may cost, for 4096 x 4096 pixels. Counts are exact, so these are no timings.

`python -m bench.kernel_report CASE --gpu A100 --launches` shows where a case spends its slots.
"""

import pytest

from bench import kernel_cases
from bench.kernel_report import figures

pytestmark = pytest.mark.usefixtures("virtual_gpus")

# The µs in which DRAM moves a float32 image in and out, rounded up.
A100_FLOOR, H100_FLOOR = 98.1, 45.6

# The case, the GPU, and the most that some of its figures may be.
BUDGETS = [
    ("gaussian1", "A100", {"bound_us": A100_FLOOR}),
    ("gaussian1", "H100", {"bound_us": H100_FLOOR}),
    ("gaussian2", "A100", {"bound_us": A100_FLOOR}),
    ("gaussian2", "H100", {"bound_us": H100_FLOOR}),
    ("gaussian4", "A100", {"bound_us": 150}),
    ("gaussian16", "A100", {"bound_us": 600}),
    ("gaussian64", "A100", {"bound_us": 500, "launches": 2}),
    ("box301", "A100", {"bound_us": 230, "launches": 2}),
    ("gaussian2_u16", "A100", {"bound_us": 80}),
    ("gaussian2_holes", "A100", {"bound_us": 250}),
    ("gradient_magnitude", "A100", {"bound_us": A100_FLOOR}),
    ("median3", "A100", {"bound_us": A100_FLOOR}),
    ("median5", "A100", {"bound_us": 150}),
    ("median9", "A100", {"bound_us": 700}),
    ("median31", "A100", {"bound_us": 6500}),
    ("maximum_disc31", "A100", {"bound_us": 560}),
    ("structure_tensor", "A100", {"bound_us": 400}),
    ("diffusion_step", "A100", {"bound_us": 450}),
    ("edges", "A100", {"bound_us": 170, "launches": 1}),
    ("correlate65", "A100", {"bytes": 60}),
]
QUICK = {("gaussian2", "A100"), ("edges", "A100")}

# For each operator's first example on an A100: slots a pixel, and bytes a pixel. An example may
# take more slots if it is at its floor, unless it has raised that floor by moving more bytes.
EXAMPLE_BUDGETS = {
    "correlate": (87, 8),
    "convolve": (91, 8),
    "correlate_separable": (91, 8),
    "gaussian": (131, 8),
    "box": (86, 8),
    "binomial": (90, 8),
    "difference_of_gaussians": (274, 20),
    "unsharp": (156, 8),
    "gradient": (114, 12),
    "gradient_magnitude_example": (103, 8),
    "hessian": (181, 16),
    "laplace": (157, 8),
    "hilbert": (83, 8),
    "gabor": (383, 12),
    "directional_derivative": (208, 12),
    "oriented_energy": (716, 8),
    "ridges": (906, 32),
    "oriented_smoothing": (898, 24),
    "structure_tensor_example": (316, 16),
    "orientation": (717, 16),
    "coherence_diffusion": (1050, 16),
    "edge_diffusion": (1169, 33),
    "perona_malik": (268, 16),
    "diffusion_step_example": (347, 20),
    "inpaint": (522, 45),
    "optical_flow_example": (10770, 303),
    "sequence_flow": (4529, 20),
    "warp": (993, 12),
    "affine_warp": (147, 8),
    "polynomial_warp": (147, 8),
    "fft_filter": (209, 57),
    "lowpass": (151, 8),
    "highpass": (270, 59),
    "bandpass": (512, 8),
    "bandstop": (903, 8),
    "notch": (105, 8),
    "spectrum": (261, 27),
    "match_template": (837, 316),
    "wiener": (91, 8),
    "inverse_filter": (93, 8),
    "correct_aperture": (95, 8),
    "destripe": (486, 36),
    "space_variant": (180, 9),
    "control_from_levels": (74, 8),
    "control_from_edges": (230, 16),
    "bilateral": (361, 8),
    "bilateral_chain": (971, 56),
    "despeckle": (201, 8),
    "opening": (181, 16),
    "closing": (328, 16),
    "top_hat": (275, 28),
    "median": (71, 8),
    "rank": (168, 8),
    "minimum": (90, 8),
    "maximum": (1428, 28),
    "trimmed_mean": (167, 8),
    "despike": (164, 20),
    "local_threshold": (213, 20),
    "stretch": (128, 17),
    "gamma": (117, 8),
    "equalize": (141, 17),
    "flat_field": (82, 16),
}


@pytest.mark.parametrize(
    ("case", "gpu", "budget"),
    [
        pytest.param(
            *row, id=f"{row[0]}-{row[1]}", marks=() if row[:2] in QUICK else pytest.mark.slow
        )
        for row in BUDGETS
    ],
)
def test_a_case_keeps_its_budget(case, gpu, budget):
    counted = figures(case, gpu)
    for figure, most in budget.items():
        assert getattr(counted, figure) <= most, counted


def test_every_operator_has_a_budget():
    assert set(EXAMPLE_BUDGETS) == set(kernel_cases.examples())


@pytest.mark.slow
@pytest.mark.parametrize("case", EXAMPLE_BUDGETS)
def test_an_example_keeps_its_budget(case):
    counted, (most_slots, most_bytes) = figures(case, "A100"), EXAMPLE_BUDGETS[case]
    # A tiny launch is never bound by DRAM, and a table of weights adds a little to the bytes.
    is_at_floor = counted.bound_us <= 1.01 * counted.floor_us and counted.bytes <= 1.01 * most_bytes
    assert counted.slots <= most_slots or is_at_floor, counted
