"""Fast filters for satellite and aerial images, on a GPU or a CPU.

The names in `__all__`, here and in `gpufilt.design`, are the public interface. The modules below
are internal. Each name is imported at its first use, so a program loads only the families that it
calls. `__init__.pyi` shows the names to editors and type checkers.
"""

from typing import Any

from .core.imports import import_serially
from .core.version import __version__ as __version__

_NAMES_BY_MODULE = {
    "backends.base": ("BackendUnavailable",),
    "backends.dispatch": ("available_backends", "use_backend"),
    "batch.process": ("process",),
    "batch.report": ("Report", "SceneReport"),
    "operators.denoising.edge_preserving": ("bilateral", "bilateral_chain"),
    "operators.denoising.speckle": ("despeckle",),
    "operators.derivatives.gradients": (
        "gabor",
        "gradient",
        "gradient_magnitude",
        "hessian",
        "hilbert",
        "laplace",
    ),
    "operators.derivatives.steerable": ("steerable",),
    "operators.derivatives.steering": (
        "directional_derivative",
        "oriented_energy",
        "oriented_smoothing",
        "ridges",
    ),
    "operators.derivatives.structure_tensor": ("orientation", "structure_tensor"),
    "operators.diffusion.anisotropic": (
        "coherence_diffusion",
        "diffusion_step",
        "edge_diffusion",
        "perona_malik",
    ),
    "operators.diffusion.inpainting": ("inpaint",),
    "operators.geometry.fitting": ("fit_affine", "fit_polynomial"),
    "operators.geometry.warps": ("affine_warp", "polynomial_warp", "warp"),
    "operators.linear.convolution": (
        "binomial",
        "box",
        "convolve",
        "correlate",
        "correlate_separable",
        "difference_of_gaussians",
        "gaussian",
        "unsharp",
    ),
    "operators.morphology.greyscale": ("closing", "opening", "top_hat"),
    "operators.morphology.rank": (
        "despike",
        "maximum",
        "median",
        "minimum",
        "rank",
        "trimmed_mean",
    ),
    "operators.motion.optical_flow": ("optical_flow",),
    "operators.motion.registration.arrays": ("register",),
    "operators.motion.sequence_flow": ("sequence_flow",),
    "operators.motion.tracking": ("track",),
    "operators.pointwise.exposure": ("equalize", "flat_field", "gamma", "stretch"),
    "operators.restoration.deconvolution": ("correct_aperture", "inverse_filter", "wiener"),
    "operators.restoration.destripe": ("destripe",),
    "operators.restoration.space_variant": (
        "control_from_edges",
        "control_from_levels",
        "control_from_points",
        "space_variant",
    ),
    "operators.segmentation.thresholds": ("local_threshold",),
    "operators.spectral.frequency": (
        "bandpass",
        "bandstop",
        "fft_filter",
        "highpass",
        "lowpass",
        "notch",
        "spectrum",
    ),
    "operators.spectral.matching": ("match_template",),
    "operators.spectral.phase_correlation": ("phase_correlate",),
    "pipeline": ("Pipeline", "select"),
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = sorted([*_MODULE_OF, "design"])


def __getattr__(name: str) -> Any:
    if name == "design":
        return import_serially(f"{__name__}.design")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_serially(f"{__name__}.{_MODULE_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
