"""Steps of diffusion. Borders reflect or wrap. Nothing flows where a stencil meets a hole."""

from typing import Literal, NamedTuple

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import Weights


class Structure(NamedTuple):
    """The structure tensor of an image, from Scharr's gradient, which is 0 beside a hole."""

    image: Source
    window: Weights
    """The taps along each axis."""
    ndim: int = 2
    couples_bands: bool = False
    """If so, it is the mean over the axis before the last two."""

    @property
    def radius(self) -> int:
        return len(self.window) // 2

    @property
    def bands(self) -> int:
        return int(self.image.pixels.shape[-3]) if self.couples_bands else 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one of its entries."""
        shape = self.image.pixels.shape
        return (*shape[:-3], 1, *shape[-2:]) if self.couples_bands else tuple(shape)


class DiffusionTensor(NamedTuple):
    """The diffusion tensor that follows from a structure.

    It is larger along the structure than across by (1 - floor) * exp(-(contrast / strength)**4).
    By the law of coherence it is `floor` across; by that of edges, which is 2-D only, 1 along.
    In a volume, the middle eigenvector gets the share ((mu1 - mu2) / (mu1 - mu3))**16 of that.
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
    name: str
    """optimal, or in 2-D also split, standard, nonnegative or aos."""
    step: float
    damping: float = 0.0


class Relaxation(NamedTuple):
    """What stays the same from one step of inpainting to the next."""

    original: Source
    """Its valid pixels are held."""
    guidance: TensorField | Source
    """A structure tensor, whose inverse is the diffusion tensor; or the angle to diffuse along."""
    floor: float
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
    """One step of du/dt = div(D grad u). Where given entries are missing, D is 0."""


@Primitive
def diffuse_perona_malik(
    backend: Backend, source: Source, target: Target, contrast: float, step: float
) -> None: ...


@Primitive
def structure_strength(backend: Backend, structure: Structure, target: Target) -> None:
    """The root of the largest less the least eigenvalue; missing at holes and where it is 0."""


@Primitive
def structure_entries(backend: Backend, structure: Structure) -> TensorField:
    """A 2-D structure tensor, in new arrays."""


@Primitive
def fill_rims(backend: Backend, source: Source, target: Target) -> None:
    """Give each missing pixel the binomial mean of the valid ones among its neighbours."""


@Primitive
def relax_missing(
    backend: Backend,
    current: Source,
    previous: Source,
    target: Target,
    how: Relaxation,
    momentum: float,
) -> None:
    """A step of the split scheme, plus `momentum` times its lead over `previous`."""
