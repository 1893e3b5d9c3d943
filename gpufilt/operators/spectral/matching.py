"""Finds a template in an image, by normalised cross-correlation."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core import checks, optional
from ...core.masks import Weights
from ...engine.operation import Context, Operation, OutputSpec
from ..registry import Example, operator
from . import primitives
from .primitives import Template


class _Match(Operation):
    """Normalised cross-correlation with a template."""

    results = (OutputSpec("match", "other"),)

    def __init__(self, template: Template) -> None:
        self._template = template
        self.halo = tuple(size // 2 for size in template.shape)
        self.temporaries = 8  # its blocks and sums are in float64

    def apply(self, context: Context) -> None:
        primitives.match_template(context.backend, context.source, context.target, self._template)


@operator(
    Example(template=[[1, 5, 2, 0], [3, 9, 4, 1], [0, 2, 7, 6]]),
    Example(template=[[1, 5, 2, 0, 3, 9] * 3, [4, 1, 7] * 6]),  # wide enough for transforms
    masks=("template",),
)
def match_template(ndim: int, template: ArrayLike) -> Operation:
    """Measure how well a template fits at each pixel, whatever the brightness and contrast.

    The result is the correlation coefficient, from -1 to 1, with the template's centre on the
    pixel; it is 0 where the image is flat. Missing pixels count as the window's mean, so they
    lower the score.

    Parameters
    ----------
    template : 2-D array
        The pattern to look for. Its centre is number n // 2 along each axis. Its masked, NaN and
        infinite pixels are holes: what lies under them does not count.

    Returns
    -------
    array
        The correlation coefficient at each pixel, in the shape of the image.

    See Also
    --------
    phase_correlate : Finds the shift between two whole images.
    correlate : Correlation without the normalisation.

    Notes
    -----
    This is normalised cross-correlation (Lewis 1995), computed by FFT unless the template is small.
    With the valid pixels t of the template and the pixels f under them, each less its own mean::

        out = sum(t * f) / sqrt(sum(t**2) * sum(f**2))

    Examples
    --------
    >>> image = np.random.default_rng(0).random((30, 40))
    >>> match = gf.match_template(image, image[10:15, 20:25])
    >>> np.argwhere(match > 0.99)
    array([[12, 22]])
    """
    checks.require_axes(ndim, "match_template", 2)
    values, is_valid = _split_off_holes(template)
    valid = values[is_valid]
    if not valid.size:
        raise ValueError("template has no valid pixel")
    if valid.min() == valid.max():
        raise ValueError("template is constant, so it matches nothing better than anything else")
    valid = np.ldexp(valid, -math.frexp(abs(valid).max())[1])  # its norm must not overflow
    for _ in range(2):  # the second round removes the rounding of a large mean
        valid -= valid.mean()
    values[is_valid], values[~is_valid] = valid / np.linalg.norm(valid), np.nan
    return _Match(Template(values))


def _split_off_holes(template: ArrayLike) -> tuple[Weights, NDArray[np.bool_]]:
    """Check a template. Return a copy with 0 in its holes, and which of its pixels are valid."""
    on_host = optional.to_host(template)
    is_masked = optional.is_masked(on_host)
    pixels = checks.unmasked(on_host.data if is_masked else on_host, "template")
    is_valid = ~np.ma.getmaskarray(on_host) if is_masked else np.ones(pixels.shape, bool)
    if pixels.dtype.kind == "f":
        is_valid &= np.isfinite(pixels)
        pixels = np.where(is_valid, pixels, 0)
    return checks.numbers(pixels, "template", 2), is_valid
