"""Design the best filter of a given size, after Scharr 2000.

Each family is a problem for one optimiser, which `optimize` opens to any other. Masks for a
response, a blur or a fit follow He 1988, and are plain arrays. Taps are correlation weights from
low to high index, and frequencies are in cycles per pixel.
"""

from .families.derivatives import derivative, hilbert
from .families.gradients import gradient, hexagonal_gradient
from .families.interpolators import continuous_interpolator, interpolator
from .families.second_derivatives import laplacian, second_derivatives
from .families.smoothing import diffusion_stencil, steerable_smoothing
from .masks.fitting import interpolation_error, inverse_mask, polynomial_smoother
from .masks.psf import defocus_psf, gaussian_psf, mask_from_psf, motion_psf
from .masks.responses import mask_from_response, transfer_function
from .optimizer.measured_weight import measure_weight
from .optimizer.problem import optimize
from .results import (
    ContinuousInterpolator,
    Derivative,
    Design,
    DiffusionStencil,
    Gradient,
    HexagonalGradient,
    Hilbert,
    Interpolator,
    Laplacian,
    Optimum,
    SecondDerivatives,
    SteerableSmoothing,
    load,
)

__all__ = [
    "ContinuousInterpolator",
    "Derivative",
    "Design",
    "DiffusionStencil",
    "Gradient",
    "HexagonalGradient",
    "Hilbert",
    "Interpolator",
    "Laplacian",
    "Optimum",
    "SecondDerivatives",
    "SteerableSmoothing",
    "continuous_interpolator",
    "defocus_psf",
    "derivative",
    "diffusion_stencil",
    "gaussian_psf",
    "gradient",
    "hexagonal_gradient",
    "hilbert",
    "interpolation_error",
    "interpolator",
    "inverse_mask",
    "laplacian",
    "load",
    "mask_from_psf",
    "mask_from_response",
    "measure_weight",
    "motion_psf",
    "optimize",
    "polynomial_smoother",
    "second_derivatives",
    "steerable_smoothing",
    "transfer_function",
]
