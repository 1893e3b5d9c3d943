"""The spectral primitives as kernel launches and FFTs."""

from . import cyclic, spectra, templates
