"""The spectral primitives: filtering by frequency, spectra and cross-correlation.

All but `filter_cyclic` work on the last two axes. A `taper` holds a list of factors for each of
those axes, and the image is multiplied by their outer product.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Array, DType, Source, Target
from ...core.masks import DenseMask, Weights
from ..linear.plane_fit import PlaneFit


class CyclicFilter(NamedTuple):
    """A filter for an image that is extended evenly to `lengths`, and then taken as periodic."""

    lengths: tuple[int, ...]
    gains: Callable[[DType], NDArray[Any]]
    """Returns the real or complex gains in a given precision, laid out as by `numpy.fft.rfftn`."""
    largest_gain: float
    """An estimate of the largest absolute gain, which sets the scale of the rounding noise."""
    total: float
    """The gain at frequency 0."""
    origin: object
    """What the gains come from. While it lives, a backend may keep those that it has sampled."""
    fit: PlaneFit | None = None
    """The planes that stand in for missing pixels, if any do. The gains must then be real."""


class Template:
    """A pattern of mean 0 and norm 1, which is given with NaN in its holes."""

    def __init__(self, values: Weights) -> None:
        self.values, self.shape = values, values.shape
        self.footprint = ~np.isnan(values)
        self.count = int(self.footprint.sum())
        self.has_holes = self.count < values.size
        self.pattern = DenseMask(np.nan_to_num(values))
        self.window = DenseMask(self.footprint.astype(float))


class TaperedSpectrum(NamedTuple):
    """The spectrum of (image - mean) * taper, divided by its size. Missing pixels count as 0."""

    bins: Array
    """The complex half spectrum, laid out as by `numpy.fft.rfft2`."""
    amplitudes: Array
    """The amplitudes of the full spectrum, with frequency 0 in the centre."""
    coverage: Array
    """A single value: the mean of the taper, in which missing pixels count as 0."""


@Primitive
def filter_cyclic(backend: Backend, source: Source, target: Target, cyclic: CyclicFilter) -> None:
    """Extend the image by its border to `cyclic.lengths`, filter it, and crop it again::

        out = irfftn(rfftn(extended) * gains)

    Missing pixels follow the rule of `correlate_dense`, with the impulse response as the mask. With
    a fit, they follow that of `correlate_fitted`.
    """


@Primitive
def log_spectrum(backend: Backend, source: Source, target: Target) -> None:
    """Write log(1 + abs(fft2(image))), centred. Missing pixels count as the mean of the others."""


@Primitive
def match_template(backend: Backend, source: Source, target: Target, template: Template) -> None:
    """Write the normalised cross-correlation with a template t of mean 0 and norm 1::

        out = sum(t * (f - m)) / sqrt(sum((f - m)**2))

    The sums run over the window's valid pixels f, whose mean is m, and leave out those under the
    template's holes. A flat window gives 0.
    """


@Primitive
def tapered_spectrum(backend: Backend, source: Source, taper: Sequence[Weights]) -> TaperedSpectrum:
    """Return the spectrum of a 2-D image under a taper of its own shape, in backend memory."""


@Primitive
def cross_correlation(
    backend: Backend, first: Source, second: Source, taper: Sequence[Weights], whitens: bool
) -> Array:
    """Return the cyclic cross-correlation of two tapered 2-D images, less their means.

    With their spectra F and G as in `TaperedSpectrum`, it is the unscaled inverse transform of
    conj(F) * G. Its peak lies at the shift from the first image to the second. The taper may be
    longer than the images, which pads them with zeros.

    If it `whitens`, each product is divided by its magnitude, which gives phase correlation. The
    peak of a perfect match then equals the number of values in the result.
    """


@Primitive
def cell_maxima(backend: Backend, image: Array, side: int) -> NDArray[np.float64]:
    """Return the maximum of each square cell of a 2-D image, on the host. `side` is at most 32."""


@Primitive
def patch(backend: Backend, image: Array, corner: Sequence[int], side: int) -> NDArray[np.float64]:
    """Return the square that begins at `corner` of a periodic 2-D image, on the host."""
