"""The restoration primitives: space-variant correlation, and measuring and removing stripes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import Weights

Indices = NDArray[np.int32]


class Slanted(NamedTuple):
    """Slanted stripes, whose value is `profile[starts[x] + y]`.

    For steep stripes, x and y change places.
    """

    profile: Weights
    starts: Indices
    is_steep: bool


class Pattern(NamedTuple):
    """An additive pattern: a sum of outer products, and optionally slanted stripes.

    Each product is a pair: one factor for each row, and one for each column.
    """

    products: tuple[tuple[Weights, Weights], ...] = ()
    slanted: Slanted | None = None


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
    """Subtract the pattern from a 2-D image::

    out[y, x] = f[y, x] - sum(down[y] * across[x] for down, across in products) - slanted[y, x]
    """


@Primitive
def line_steps(
    backend: Backend, source: Source, columns: Indices, shifts: Indices, lines: int
) -> NDArray[np.float64]:
    """Estimate the typical step from each line of pixels to the next, for groups of columns.

    `columns` and `shifts` have shape (groups, samples), and line n meets a column in row n + shift.
    The steps are `f[row + 1, column] - f[row, column]`, where both pixels are valid. Their centre
    is a Cauchy M-estimate, found by iteratively reweighted means with the weights::

        1 / (1 + (3 * (step - centre) / mean absolute deviation)**2)

    The result is on the host, with shape (3, groups, lines): the centres, the mean absolute
    deviations and the numbers of steps.
    """
