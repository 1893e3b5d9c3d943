"""The restoration primitives: space-variant correlation, and measuring and removing stripes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import Weights

Indices = NDArray[np.int32]
Products = tuple[tuple[Weights, Weights], ...]
"""A sum of outer products. Each is a pair: one factor for each row, and one for each column."""


class Stripes(NamedTuple):
    """Straight stripes of any direction, whose strength is `profile[down[y] + across[x]]`."""

    profile: Weights
    down: Indices
    across: Indices
    pivot: float | None
    """For stripes of gain, the level that they leave unchanged. For offsets it is None."""

    @property
    def is_plain(self) -> bool:
        """Whether they are offsets of the rows, or of the columns."""
        return self.pivot is None and not (self.down.any() and self.across.any())


class Pattern(NamedTuple):
    """What was added to a scene: waves, stripes or both."""

    waves: Products = ()
    stripes: Stripes | None = None
    coverage: Products = ()
    """The share of the pattern that each pixel has. If it is empty, all pixels have all of it."""

    def at(self, rows: Indices, columns: Indices) -> "Pattern":
        """Return the pattern of an image that consists of these rows and columns."""
        waves, coverage = (
            tuple((down[rows], across[columns]) for down, across in products)
            for products in (self.waves, self.coverage)
        )
        if stripes := self.stripes:
            stripes = stripes._replace(down=stripes.down[rows], across=stripes.across[columns])
        return Pattern(waves, stripes, coverage)


@Primitive
def correlate_chosen(
    backend: Backend, source: Source, target: Target, masks: Weights, control: Source
) -> None:
    """Correlate each pixel with the mask that `control` picks from `masks`, of shape (n, y, x)::

        out[p] = sum over k of masks[rint(control[p])][k] * f[p + k - centre]

    The result is missing where there is no such mask. Missing pixels follow the rule of
    `correlate_dense`.
    """


@Primitive
def subtract_pattern(backend: Backend, source: Source, target: Target, pattern: Pattern) -> None:
    """Subtract the pattern from a 2-D image f, where u is 1 for offsets and f - pivot for gains::

    out = f - coverage * (waves + stripes * u)
    """


@Primitive
def take_pixels(backend: Backend, source: Source, rows: Indices, columns: Indices) -> Weights:
    """Return the pixels where these rows and columns cross, on the host, in the working type."""


@Primitive
def line_steps(
    backend: Backend,
    source: Source,
    columns: Indices,
    shifts: Indices,
    lines: int,
    pivot: float | None,
) -> NDArray[np.float64]:
    """Estimate the typical step from each line of pixels to the next, for groups of columns.

    `columns` and `shifts` have shape (groups, samples), and line n meets a column in row n + shift.
    The steps are `f[row + 1, column] - f[row, column]`, where both pixels are valid. They are
    fitted by `centre * u`. Without a `pivot` u is 1, and with one it is the mean of the two pixels
    less the pivot. The fit is a Cauchy M-estimate, by least squares that are reweighted with::

        1 / (1 + (3 * (step - centre * u) / mean absolute residual)**2)

    The result is on the host, with shape (3, groups, lines): the centres, the mean absolute
    residuals and the sums of u**2.
    """
