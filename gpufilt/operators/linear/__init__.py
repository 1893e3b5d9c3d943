"""Linear filters: smoothing, sharpening, and correlation with any mask."""

from . import compiled, convolution, primitives, reference, reference_fitted
