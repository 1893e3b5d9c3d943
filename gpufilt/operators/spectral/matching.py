"""Finds a template in an image, by normalised cross-correlation."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks, optional
from ...core.masks import Weights
from ...engine.operation import Context, Operation, OutputSpec
from ..registry import Example, operator
from . import primitives


class _Match(Operation):
    """Normalised cross-correlation with a template of mean 0 and norm 1."""

    results = (OutputSpec("match", "other"),)

    def __init__(self, template: Weights) -> None:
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
        The pattern to look for. Its centre is number n // 2 along each axis.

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
    With the template t and the pixels f under it, each less its own mean::

        out = sum(t * f) / sqrt(sum(t**2) * sum(f**2))

    Examples
    --------
    >>> image = np.random.default_rng(0).random((30, 40))
    >>> match = gf.match_template(image, image[10:15, 20:25])
    >>> np.argwhere(match > 0.99)
    array([[12, 22]])
    """
    checks.require_axes(ndim, "match_template", 2)
    if optional.is_masked(template) and np.ma.is_masked(template):
        raise ValueError("template has masked pixels; all of them must be valid")
    values = checks.numbers(template, "template", 2)
    if values.min() == values.max():
        raise ValueError("template is constant, so it matches nothing better than anything else")
    values = np.ldexp(values, -math.frexp(abs(values).max())[1])  # its norm must not overflow
    for _ in range(2):  # the second round removes the rounding of a large mean
        values -= values.mean()
    return _Match(values / np.linalg.norm(values))
