"""The primitives of diffusion, and the types of their arguments.

Borders reflect or wrap. A difference whose stencil touches a missing pixel counts as 0, so nothing
flows there and the sum of the valid pixels is conserved.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Array, Source, Target
from ...core.masks import Weights

MAX_RIMS = 8
"""The most rims that one call fills or reopens. A tile needs a halo of as many pixels."""
HOLE_CELL = 16
"""The side of a cell in the map of holes, in pixels."""
EDGE_BASELINE = 16
"""The distance, in pixels, over which inpainting measures a slope that runs off the image."""
PATCH_RADIUS = 3
"""A value on a path is interpolated from this many pixels on each side, along y and x."""
SNAPS_PER_PIXEL = 1024
"""A path that passes a pixel by less than one of these counts as meeting it."""


class Structure(NamedTuple):
    """The structure tensor J = window * (g g^T) of an image, yet to be computed.

    g is Scharr's gradient, which is 0 beside a missing pixel.
    """

    image: Source
    window: Weights
    """The taps of the averaging window, which are the same along each axis."""
    ndim: int = 2
    couples_bands: bool = False
    """Whether the tensor is averaged over the bands, which lie along the third axis from last."""

    @property
    def radius(self) -> int:
        return len(self.window) // 2

    @property
    def bands(self) -> int:
        return int(self.image.pixels.shape[-3]) if self.couples_bands else 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each entry of the tensor."""
        shape = self.image.pixels.shape
        return (*shape[:-3], 1, *shape[-2:]) if self.couples_bands else tuple(shape)


class DiffusionTensor(NamedTuple):
    """The diffusion tensor D that follows from a structure tensor, whose eigenvectors it shares.

    With the structure's eigenvalues mu1 >= mu2 (>= mu3), and strength = sqrt(largest - smallest)::

        clarity = (1 - floor) * exp(-(contrast / strength)**4)

        diffusivity    across the structure    along it
        "coherence"    floor                   floor + clarity
        "edge"         1 - clarity             1

    A volume takes "coherence" only. Its middle eigenvector has the diffusivity
    floor + clarity * ((mu1 - mu2) / (mu1 - mu3))**16.
    """

    structure: Structure
    diffusivity: Literal["coherence", "edge"]
    contrast: float
    floor: float


class TensorField(NamedTuple):
    """A symmetric 2-D tensor at every pixel."""

    yy: Source
    yx: Source
    xx: Source


class Scheme(NamedTuple):
    """A discretisation of div(D grad u), with its step of time and its rate of damping."""

    name: str
    """One of `schemes.SCHEMES`. A volume takes only the optimal scheme."""
    step: float
    damping: float = 0.0


class Holes(NamedTuple):
    """An image to fill, and where its holes are."""

    original: Source
    map: Array
    """The result of `map_holes`."""
    depth: Source
    """The rows or columns to the nearest valid pixel, whichever are more, up to some limit."""


class Relaxation(NamedTuple):
    """The arguments that stay the same from one step of inpainting to the next."""

    holes: Holes
    anisotropy: TensorField
    """The result of `steer`, with a border that wraps or repeats the nearest pixel."""
    stiffness: float
    """The weight of the fourth differences, divided by 16, along each axis."""
    step: float


class Paths(NamedTuple):
    """The paths along which things move through a series of frames, and how far to follow them."""

    velocity: tuple[Source | float, ...]
    """Along y and x, in pixels per frame."""
    distance: int
    """A pixel is filled only if its path has a valid end within this many frames."""
    reach: int
    """A path is given up when it has gone further than this along y or x, in pixels."""
    needs_both_ends: bool

    @property
    def most_frames(self) -> int:
        """The frames to the further end, in the longest gap that `distance` closes."""
        return 2 * self.distance


@Primitive
def diffuse(
    backend: Backend,
    source: Source,
    target: Target,
    tensor: DiffusionTensor | TensorField,
    scheme: Scheme,
) -> None:
    """Take one step of du/dt = div(D grad u).

    An explicit scheme computes::

        u + step * (div(D grad u) + damping * (lowpass(u) - u))

    where the lowpass is [-1, 4, 10, 4, -1] / 16 along each axis. "aos" (additive operator
    splitting) takes only the mixed terms explicitly, and averages implicit steps along y and along
    x. Where an entry of a `TensorField` is missing, D is 0.
    """


@Primitive
def diffuse_perona_malik(
    backend: Backend, source: Source, target: Target, contrast: float, step: float
) -> None:
    """Take one explicit step of Perona and Malik's diffusion.

    With d the difference from a pixel u to each of its four nearest neighbours, the result is::

        u + step * sum(d * exp(-d**2 / (2 * contrast**2)))
    """


@Primitive
def measure_strength(backend: Backend, structure: Structure, target: Target) -> None:
    """Write the strength of a structure: sqrt(largest eigenvalue - smallest eigenvalue).

    It is missing where it would be 0, and where the image is missing in all the coupled bands.
    """


@Primitive
def measure_structure(
    backend: Backend, structure: Structure, original: Source, spare: TensorField
) -> TensorField:
    """Return the entries of a 2-D structure tensor, in the arrays of `spare` or in new ones.

    They need be right only within a pixel of those that `original` lacks.
    """


@Primitive
def steer(
    backend: Backend,
    guidance: TensorField | Source,
    original: Source,
    result: TensorField,
    floor: float,
) -> None:
    """Write the anisotropic part A of the diffusion tensor D = A + (1 - trace(A)) I.

    D is 1 along the guidance. Across an angle it is `floor`, and 1 where the angle is missing.
    Across a structure tensor it is floor + (1 - floor) mu2 / mu1, and missing where that is 0 / 0.
    `result` may be the guidance, and need be right only within a pixel of the holes of `original`.
    """


@Primitive
def map_holes(backend: Backend, source: Source) -> Array | None:
    """Return an int32 for each square of `HOLE_CELL` pixels. It is 0 only if none is missing.

    Return None if the image has no hole.
    """


# The next four make or improve a guess at the pixels that the original image lacks. The guess is in
# the working type, and only the first fills a pixel that it lacks too. The target must hold the
# valid pixels already, so that parts without a hole need not be written.


@Primitive
def fill_rims(backend: Backend, guess: Source, target: Target, holes: Holes, count: int) -> None:
    """Give each missing pixel the mean of its valid neighbours, if it has any, `count` times over.

    The weights are the 3 x 3 binomial mask. Each time, the holes' `depth` is raised by 1, in place,
    at the pixels that were still missing.
    """


@Primitive
def interpolate_chords(
    backend: Backend, guess: Source, target: Target, holes: Holes, reach: int
) -> None:
    """Interpolate linearly along the row, the column and the diagonals through each pixel.

    A line counts if it meets a valid pixel within `reach` steps on both sides. With a and b the
    distances to those two, its weight is 1 / (a b). Where no line counts, the guess stays.
    """


@Primitive
def average_neighbours(
    backend: Backend, guess: Source, target: Target, holes: Holes, spacing: int
) -> None:
    """Smooth with the 3 x 3 binomial mask, whose taps lie min(spacing, depth) pixels apart.

    If one of two opposite neighbours is missing, the pixel itself takes the place of both.
    """


@Primitive
def prepare_relaxation(
    backend: Backend, current: Source, previous: Source, target: Target, relaxation: Relaxation
) -> Callable[[float], None]:
    """Return a function of the momentum, which takes one accelerated step of diffusion.

    It reads the images anew at each call. The target may be `previous`.

    With u the current guess, and div(D grad u) from the split scheme::

        v = u + step * (div(D grad u) - stiffness * (u_yyyy + u_xxxx) / 16)
        result = v + momentum * (v - previous)

    The result is clipped to the range of u in the 5 x 5 pixels around. A pixel stays as it is if
    one of those is missing. If D is missing in one of the 3 x 3, the Laplacian of the
    four nearest neighbours takes the place of div(D grad u).

    Beyond a border that reflects, u is tilted so that it keeps the slope of its last
    `EDGE_BASELINE` pixels. A plane is then at rest everywhere.
    """


@Primitive
def reopen_holes(
    backend: Backend,
    source: Source,
    target: Target,
    original: Source,
    wanted: Source | None,
    count: int,
) -> None:
    """Copy a filled image, but make some of the pixels that `original` lacks missing again.

    These are first the ones where `wanted` is 0 or missing. Then, `count` times over, they are the
    ones that share a side with a missing pixel.
    """


@Primitive
def interpolate_paths(backend: Backend, frames: Source, target: Target, paths: Paths) -> None:
    """Copy a series (t, y, x), and interpolate its missing pixels linearly along their paths.

    A path is followed both ways by Heun's method, with the velocity interpolated bilinearly. Where
    that is missing, the path keeps its last one, or at first 0. It ends in the first frame in which
    the four pixels around it are valid. Its value there is Lagrange's polynomial through 6 x 6
    pixels, of which the missing ones count as the bilinear surface through those four.

    A path with one end gives the value of that. The border wraps, or else is missing.
    """
