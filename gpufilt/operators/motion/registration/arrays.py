"""Registers one array onto another."""

import math
import warnings
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from ....backends.base import Backend
from ....core import checks
from ....core.dtypes import Types, resolve_types
from ....core.image import Source, Target
from ....core.optional import is_instance, is_masked
from ....engine import containers, dlpack
from ....engine.call import choose_backend
from ....engine.eager import check_storable
from ...geometry.warps import INTERPOLATORS
from . import labelled
from .estimation import MAX_SHIFT, Settings, estimate
from .sampling import IDENTITY, PointMap, Points, Sampler, measure_slopes, unmoved
from .tie_points import Box, Pair, find_overlap

_PIECE = 2048  # the side of the pieces in which a GPU sends back a result


class Registration(NamedTuple):
    """A registered image, and what was found. Lengths are in pixels of the reference."""

    image: Any
    model: str
    shift: tuple[float, float]
    residual: float
    matches: int


def register(
    reference: Any,
    moving: Any,
    *,
    model: str = "affine",
    band: int = 0,
    max_shift: float = MAX_SHIFT,
    interpolation: str | None = None,
    nodata: float | None = None,
    dtype: Any = None,
    out_nodata: float | None = None,
    backend: str | None = None,
) -> Registration:
    """Measure how an image is misregistered, and resample it onto the reference.

    The two may be of different dates, bands or sensors, with clouds, water and ground that has
    moved. An image that cannot be matched raises ValueError with the reason, and a doubtful result
    comes with a warning.

    Parameters
    ----------
    reference, moving : images of shape (y, x) or (bands, y, x)
        Their sizes may differ, and their first pixels are taken to coincide. Two DataArrays are
        placed by their coordinates instead, which must be evenly spaced and in one system.
    model : {"shift", "affine", "polynomial", "flow"}
        "polynomial" has a degree of 2 or 3. "flow" is the affine model plus the local motion that
        the matches prove. A model that the matches cannot fix gives way to a simpler one.
    band : int
        The index of the band to match, in each image that has several.
    max_shift : float
        The longest shift to look for along each axis, in pixels of the reference, up to 1024.
    interpolation : {"nearest", "linear", "optimal4", "optimal6", "optimal8"}, optional
        As in `warp`. Give "nearest" for classes. That is the default for booleans and for a
        DataArray with flag values, and otherwise it is "optimal6".
    nodata : number, optional
        Pixels of either image with this value are missing, as NaN, infinite and masked ones are.
    dtype, out_nodata : optional
        The type of the result, by default a float, and the value of its missing pixels.
    backend : {"cuda", "cpu", "numpy"}, optional
        By default, the one in force or else the best available.

    Returns
    -------
    image : image
        All bands of `moving` on the reference's grid, missing where `moving` does not reach.
    model : str
        The model that was used.
    shift : (float, float)
        The (dy, dx) of the global model in the middle of the overlap: what the reference shows at
        (y, x), the moving image showed at (y + dy, x + dx).
    residual : float
        The root mean square distance by which the model misses the matches that it follows.
    matches : int
        The number of those matches.

    See Also
    --------
    optical_flow : Measures the motion of every pixel.
    phase_correlate : Measures one shift between two images of one shape.

    Notes
    -----
    Windows of 31 x 31 pixels are matched by the normalised cross-correlation of their orientation.
    With J the structure tensor, that is the following pair less its local mean, which no change of
    gain, offset or sign alters::

        (J[y, y], J[y, x]) / (J[y, y] + J[x, x])

    The model is fitted robustly to the matches that stand clear of chance, and the windows are then
    matched again through it. The moving image is resampled once.

    References
    ----------
    A. Fitch, A. Kadyrov, W. Christmas and J. Kittler, Orientation correlation, 2002.

    Examples
    --------
    >>> scene = gf.gaussian(np.random.default_rng(0).random((128, 128)), 1)
    >>> found = gf.register(scene, 1 - gf.warp(scene, -3.25, 6.5), model="shift")
    >>> print(np.round(found.shift, 2), found.image.shape)
    [ 3.25 -6.5 ] (128, 128)
    """
    settings = Settings.checked(model, max_shift)
    band = checks.integer(band, "band")
    if interpolation is None:
        interpolation = "nearest" if _holds_classes(moving) else "optimal6"
    checks.choice(interpolation, "interpolation", INTERPOLATORS)

    with dlpack.borrowing():
        fixed, image = (
            _Image.of(reference, "reference", nodata),
            _Image.of(moving, "moving", nodata),
        )
        if fixed.device != image.device:
            raise ValueError("reference and moving must both be on the host, or on the same GPU")
        types = resolve_types(image.source.pixels.dtype, image.nodata, dtype, out_nodata)
        chosen = choose_backend(backend, image.device, image.source.pixels.size)

        to_image, to_grid = labelled.maps_between(reference, moving)
        fixed, matched = fixed.band(band), image.band(band)
        with chosen.active():
            try:
                overlap = find_overlap(fixed.size, image.size, to_image, to_grid)
                slopes = measure_slopes(to_image, overlap.centre)
                samplers = fixed.sampler(), matched.sampler(to_image, slopes)
                found = estimate(Pair(*samplers, overlap, lambda: nullcontext(chosen)), settings)
            except ValueError as error:
                raise ValueError(f"moving cannot be registered: {error}") from None
            image = image._replace(source=image.source._replace(work_dtype=types.work_dtype))
            registered = image.sampler(to_image, slopes).after(found.to_moving)
            registered = registered._replace(interpolator=INTERPOLATORS[interpolation])
            result = _resample(chosen, registered, image, fixed.size, types)

    for doubt in found.warnings:
        warnings.warn(doubt, stacklevel=2)
    array = containers.wrap_like(image.given, result, ())
    if is_instance(moving, "xarray", "DataArray"):
        array = labelled.label(array, reference, moving, result.nodata, interpolation == "nearest")
    dy, dx = found.shift.tolist()
    return Registration(array, found.model, (dy, dx), found.residual, found.matches)


def _holds_classes(image: Any) -> bool:
    flags = {"flag_values", "flag_masks"} & set(getattr(image, "attrs", ()))
    return bool(flags) or getattr(image, "dtype", None) == np.dtype(bool)


class _Image(NamedTuple):
    """An argument of `register`, in the memory in which it was given."""

    name: str
    given: Any
    source: Source
    nodata: Any
    device: int | None

    @classmethod
    def of(cls, image: Any, name: str, nodata: Any) -> "_Image":
        image, nodata = labelled.unlabel(image, name, nodata)
        pixels, mask, device = containers.unwrap(image)
        if pixels.dtype.kind not in "biuf":
            raise TypeError(f"{name} has dtype {pixels.dtype}; it must hold real numbers")
        if pixels.ndim not in (2, 3) or not pixels.size:
            raise ValueError(f"{name} has shape {pixels.shape}; it must be (y, x) or (bands, y, x)")
        if pixels.ndim == 3 and pixels.shape[-1] <= 4:
            raise ValueError(f"{name} has shape {pixels.shape}; its bands must come first")
        types = resolve_types(pixels.dtype, nodata, None, None)
        pixels = containers.readable(pixels)
        source = Source(pixels, types.work_dtype, nodata=types.missing, nodata_mask=mask)
        return cls(name, image, source, nodata, device)

    @property
    def size(self) -> tuple[int, int]:
        height, width = self.source.pixels.shape[-2:]
        return height, width

    def band(self, index: int) -> "_Image":
        """Return the band to match."""
        count = math.prod(self.source.pixels.shape[:-2])
        if count > 1 and not -count <= index < count:
            raise ValueError(
                f"band={index} is out of range, since {self.name} has {count} bands, counted from 0"
            )
        if self.source.pixels.ndim == 2:
            return self
        return self._replace(source=self.source.part(index if count > 1 else 0))

    def sampler(self, to_image: PointMap = unmoved, slopes: Points = IDENTITY) -> Sampler:
        def read(backend: Backend, rows: slice, columns: slice) -> Source:
            part = self.source.part((..., rows, columns))
            return part.viewed(backend.upload) if self.device is None else part

        return Sampler(read, self.size, to_image, slopes)


def _resample(
    backend: Backend, sampler: Sampler, like: _Image, size: tuple[int, int], types: Types
) -> Target:
    """Return all that a sampler shows on a grid of this size, in the memory that `like` is in."""
    bands, is_flagged = like.source.pixels.shape[:-2], types.result.kind in "iu"

    def allocate(allocator: Any, shape: tuple[int, ...]) -> Target:
        mask = None
        if is_masked(like.given) or (is_flagged and types.result_nodata is None):
            mask = allocator.zeros(shape, np.dtype(bool))
        return Target(allocator.empty(shape, types.result), types.result_nodata, mask)

    result = allocate(np if like.device is None else backend, (*bands, *size))
    for box in Box(np.zeros(2, np.int64), np.array(size)).tiles(_PIECE):
        part = result.part((..., *box.slices()))
        if backend.device == like.device:
            sampler.sample(backend, box.start, part)
            continue
        sampler.sample(backend, box.start, piece := allocate(backend, part.pixels.shape))
        part.pixels[...] = backend.download(piece.pixels)
        if part.nodata_mask is not None:
            part.nodata_mask[...] = backend.download(piece.nodata_mask)
    if result.nodata_mask is not None and not is_masked(like.given):
        check_storable((result._replace(nodata_mask=result.nodata_mask.any()),))
    return result
