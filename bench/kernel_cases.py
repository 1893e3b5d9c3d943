"""The calls that the kernel report counts. They run on the virtual GPU, on device arrays."""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import gpufilt as gf
from gpufilt.core.synthetic import synthetic_image
from gpufilt.operators.registry import OPERATORS, Operator
from tests.virtual_gpu import pages

SIDE = 4096
PIXELS = SIDE**2

# An image repeats a patch of this shape, whose seams lie far from the tiles that are counted.
_PATCH = (448, 448)


def _noise() -> NDArray[Any]:
    return np.random.default_rng(0).random(_PATCH, np.float32) * 4000 + 100


class Case(NamedTuple):
    function: Callable[[Any], object]
    dtype: type = np.float32
    holes: float = 0
    """The share of pixels that are missing. They are scattered, and NaN in floats or else 0."""
    patch: Callable[[], NDArray[Any]] = _noise

    def run(self) -> None:
        patch = self.patch().astype(self.dtype)
        is_hole = np.random.default_rng(2).random(patch.shape) < self.holes
        patch[is_hole] = np.nan if patch.dtype.kind == "f" else 0
        self.function(_repeated(patch))


def _repeated(patch: NDArray[Any]) -> Any:
    """Make a large device array without a launch, and without touching most of its pages."""
    image = sys.modules["cupy"].empty((*patch.shape[:-2], SIDE, SIDE), patch.dtype)
    for plane in np.ndindex(patch.shape[:-2]):
        rows = patch[plane].take(np.arange(SIDE), axis=1, mode="wrap")
        pages.repeat(rows.tobytes(), image[plane].data.ptr, image[plane].nbytes)
    return image


def _first_example(entry: Operator) -> Case:
    """It gets the kind of image that its arguments were chosen for."""
    shape = (1, *_PATCH)

    def enlarged(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(enlarged, value))
        if not isinstance(value, np.ndarray):
            return value
        return _repeated(value.astype(np.float32) if value.dtype.kind == "f" else value)

    def function(image: Any) -> object:
        keywords = entry.examples[0].keywords(entry, shape)
        images = {name: enlarged(keywords[name]) for name in entry.images if name in keywords}
        if entry.step((), keywords).operation.couples_time:
            image = image.reshape(2, -1, SIDE)  # two frames, with the pixels of one image
        return entry.function(image, **keywords | images)

    return Case(function, patch=partial(synthetic_image, shape))


_MASK = np.random.default_rng(1).normal(size=(65, 65))
_DISC = np.hypot(*np.mgrid[-15:16, -15:16]) <= 15.5
_EDGES = gf.Pipeline().then(gf.gaussian, 2).then(gf.gradient_magnitude).then(gf.gamma, 0.6)
CASES = {
    **{f"gaussian{sigma}": Case(partial(gf.gaussian, sigma=sigma)) for sigma in (1, 2, 4, 8, 16)},
    "gaussian64": Case(partial(gf.gaussian, sigma=64)),
    "box301": Case(partial(gf.box, size=301)),
    "gaussian2_holes": Case(partial(gf.gaussian, sigma=2), holes=0.01),
    "gaussian2_u16": Case(lambda a: gf.gaussian(a, 2, dtype=np.uint16), np.uint16),
    "gaussian2_u16_nodata": Case(lambda a: gf.gaussian(a, 2, dtype=np.uint16, nodata=0), np.uint16),
    "gradient_magnitude": Case(gf.gradient_magnitude),
    "structure_tensor": Case(lambda a: gf.structure_tensor(a, 2)),
    "diffusion_step": Case(lambda a: gf.coherence_diffusion(a, 1, contrast=20)),
    "median3": Case(lambda a: gf.median(a, 3)),
    "median5": Case(lambda a: gf.median(a, 5)),
    "median9": Case(lambda a: gf.median(a, 9)),
    "median31": Case(lambda a: gf.median(a, 31)),
    "maximum_disc31": Case(lambda a: gf.maximum(a, footprint=_DISC)),
    "edges": Case(_EDGES),
    "correlate65": Case(lambda a: gf.correlate(a, _MASK)),
    "optical_flow": Case(lambda a: gf.optical_flow(a, _repeated(_noise()))),
}


@cache
def examples() -> dict[str, Case]:
    """Each operator's first example, by its name. If `CASES` has that name, "_example" follows."""
    return {
        f"{name}_example" if name in CASES else name: _first_example(entry)
        for name, entry in OPERATORS.items()
    }


def all_cases() -> dict[str, Case]:
    return CASES | examples()
