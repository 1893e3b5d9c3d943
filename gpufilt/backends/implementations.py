"""Importing a primitive's implementations registers them."""

# ruff: noqa: F401
from .compiled import derivatives as compiled_derivatives
from .compiled import diffusion as compiled_diffusion
from .compiled import linear as compiled_linear
from .compiled import motion as compiled_motion
from .compiled import nonlinear as compiled_nonlinear
from .compiled import pointwise as compiled_pointwise
from .compiled import space_variant as compiled_space_variant
from .compiled import spectral as compiled_spectral
from .compiled import stripes as compiled_stripes
from .reference import derivatives as reference_derivatives
from .reference import diffusion as reference_diffusion
from .reference import linear as reference_linear
from .reference import motion as reference_motion
from .reference import nonlinear as reference_nonlinear
from .reference import pointwise as reference_pointwise
from .reference import resampling as reference_resampling
from .reference import space_variant as reference_space_variant
from .reference import spectral as reference_spectral
from .reference import stripes as reference_stripes
