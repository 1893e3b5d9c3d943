"""The primitives of diffusion, and the types of their arguments.

Borders reflect or wrap. A difference whose stencil touches a missing pixel counts as 0, so nothing
flows there and the sum of the valid pixels is conserved.
"""

from typing import Literal, NamedTuple

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import Weights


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


class Relaxation(NamedTuple):
    """The arguments that stay the same from one step of inpainting to the next."""

    original: Source
    """The image to fill. Its valid pixels stay fixed."""
    guidance: TensorField | Source
    """A structure tensor, whose inverse is the diffusion tensor; or the angle to diffuse along."""
    floor: float
    """The smallest diffusivity across the structure. Along it, the diffusivity is 1."""
    stiffness: float
    """The weight of the fourth differences, divided by 16, along each axis."""
    step: float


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
def measure_structure(backend: Backend, structure: Structure) -> TensorField:
    """Compute the entries of a 2-D structure tensor, and return them in new arrays."""


@Primitive
def fill_rims(backend: Backend, source: Source, target: Target) -> None:
    """Give each missing pixel the mean of its valid neighbours, if it has any.

    The weights are the 3 x 3 binomial mask. Valid pixels are copied.
    """


@Primitive
def relax_missing(
    backend: Backend,
    current: Source,
    previous: Source,
    target: Target,
    relaxation: Relaxation,
    momentum: float,
) -> None:
    """Take one accelerated step of diffusion in the pixels that the original image lacks.

    With u the current image, and div(D grad u) from the split scheme::

        v = u + step * (div(D grad u) - stiffness * (u_yyyy + u_xxxx) / 16)
        result = v + momentum * (v - previous)
    """
