"""Fast filters for satellite and aerial images, on a GPU or a CPU.

The names in `__all__`, here and in `gpufilt.design`, are the public interface. The modules below
are internal.
"""

from . import design
from .backends.base import BackendUnavailable
from .backends.dispatch import available_backends, use_backend
from .batch.process import process
from .batch.report import Report, SceneReport
from .core.version import __version__ as __version__
from .operators.denoising.edge_preserving import bilateral, bilateral_chain, despeckle
from .operators.derivatives.gradients import (
    gabor,
    gradient,
    gradient_magnitude,
    hessian,
    hilbert,
    laplace,
)
from .operators.derivatives.steerable import steerable
from .operators.derivatives.steering import (
    directional_derivative,
    oriented_energy,
    oriented_smoothing,
    ridges,
)
from .operators.derivatives.structure_tensor import orientation, structure_tensor
from .operators.diffusion.anisotropic import (
    coherence_diffusion,
    diffusion_step,
    edge_diffusion,
    perona_malik,
)
from .operators.diffusion.inpainting import inpaint
from .operators.geometry.warps import affine_warp, fit_affine, warp
from .operators.linear.convolution import (
    binomial,
    box,
    convolve,
    correlate,
    correlate_separable,
    difference_of_gaussians,
    gaussian,
    unsharp,
)
from .operators.morphology.greyscale import closing, opening, top_hat
from .operators.morphology.rank import despike, maximum, median, minimum, rank, trimmed_mean
from .operators.motion.optical_flow import optical_flow
from .operators.motion.sequence_flow import sequence_flow
from .operators.motion.tracking import track
from .operators.pointwise.exposure import equalize, flat_field, gamma, stretch
from .operators.restoration.deconvolution import correct_aperture, inverse_filter, wiener
from .operators.restoration.destripe import destripe
from .operators.restoration.space_variant import (
    control_from_edges,
    control_from_levels,
    control_from_points,
    space_variant,
)
from .operators.segmentation.thresholds import local_threshold
from .operators.spectral.frequency import (
    bandpass,
    bandstop,
    fft_filter,
    highpass,
    lowpass,
    notch,
    spectrum,
)
from .operators.spectral.matching import match_template, phase_correlate
from .pipeline import Pipeline, select

__all__ = [
    "BackendUnavailable",
    "Pipeline",
    "Report",
    "SceneReport",
    "affine_warp",
    "available_backends",
    "bandpass",
    "bandstop",
    "bilateral",
    "bilateral_chain",
    "binomial",
    "box",
    "closing",
    "coherence_diffusion",
    "control_from_edges",
    "control_from_levels",
    "control_from_points",
    "convolve",
    "correct_aperture",
    "correlate",
    "correlate_separable",
    "design",
    "despeckle",
    "despike",
    "destripe",
    "difference_of_gaussians",
    "diffusion_step",
    "directional_derivative",
    "edge_diffusion",
    "equalize",
    "fft_filter",
    "fit_affine",
    "flat_field",
    "gabor",
    "gamma",
    "gaussian",
    "gradient",
    "gradient_magnitude",
    "hessian",
    "highpass",
    "hilbert",
    "inpaint",
    "inverse_filter",
    "laplace",
    "local_threshold",
    "lowpass",
    "match_template",
    "maximum",
    "median",
    "minimum",
    "notch",
    "opening",
    "optical_flow",
    "orientation",
    "oriented_energy",
    "oriented_smoothing",
    "perona_malik",
    "phase_correlate",
    "process",
    "rank",
    "ridges",
    "select",
    "sequence_flow",
    "space_variant",
    "spectrum",
    "steerable",
    "stretch",
    "structure_tensor",
    "top_hat",
    "track",
    "trimmed_mean",
    "unsharp",
    "use_backend",
    "warp",
    "wiener",
]
