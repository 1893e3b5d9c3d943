"""Takes pixels out of their container, and puts results into a container of the same kind."""

import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core import optional, pytorch
from ..core.image import Array, Target
from ..core.memory import byte_range
from ..core.optional import is_instance, is_masked
from . import dlpack
from .step import Steps, class_count
from .stored import StoredArray, is_stored


class UnwrappedArray(NamedTuple):
    """An image's pixels as a NumPy or CuPy array, with the mask of a masked array."""

    pixels: Array
    mask: Array | None = None
    device: int | None = None
    """The GPU that holds the pixels, or None for the host."""


def unwrap(image: Any) -> UnwrappedArray:
    """Return a view of an image's pixels. Any that are not in an array in memory are loaded."""
    if type(image) is np.ndarray:
        return UnwrappedArray(image)
    is_lazy = is_instance(image, "dask.array", "Array")
    image = image.compute() if is_lazy else optional.with_masks(image)
    if is_masked(image):
        mask = np.ma.getmask(image)
        return UnwrappedArray(np.asarray(image.data), None if mask is np.ma.nomask else mask)
    if is_instance(image, "cupy", "ndarray"):
        return UnwrappedArray(image, device=image.device.id)
    if isinstance(image, list | tuple):
        try:
            return UnwrappedArray(np.asarray(image))
        except ValueError as error:
            raise ValueError("the rows or bands of an image must all have one shape") from error
    if not _is_foreign(image):
        return UnwrappedArray(np.asarray(image))
    pixels, device = dlpack.import_array(pytorch.for_reading(image))
    return UnwrappedArray(pixels, device=device)


def as_array(image: Any) -> Any:
    """Return the image in a form that can be sliced like a NumPy array. A lazy one stays lazy."""
    if type(image) is np.ndarray:
        return image
    if is_stored(image):
        return StoredArray.of(image)
    image = optional.with_masks(image)
    return unwrap(image).pixels if _is_foreign(image) or not hasattr(image, "dtype") else image


def with_new_axes(array: Any, axes: set[int]) -> Any:
    """Return a view of the array that has new axes of length 1 at these places."""
    if isinstance(array, StoredArray):
        return array.expanded(axes)
    ndim = len(array.shape) + len(axes)
    return array[tuple(None if axis in axes else slice(None) for axis in range(ndim))]


def wrap_like(image: Any, result: Target, steps: Steps) -> Any:
    """Return the result of the steps in the same kind of container as `image`."""
    pixels, nodata, mask = result
    if is_masked(image):
        mask = False if mask is None else mask
        masked = np.ma.MaskedArray(pixels, mask, fill_value=nodata, hard_mask=image.hardmask)
        if nodata is None and image.fill_value not in range(class_count(steps)):
            optional.carry_fill_value(image, masked)
        return masked
    if not _is_foreign(image):
        return pixels
    library = dlpack.library_of(image)
    return pixels if library is None else library.from_dlpack(pixels)


def readable(pixels: Array) -> Array:
    """Return the pixels in a form that kernels can read, copying them only if necessary.

    Booleans become uint8 and float16 becomes float32. The result is aligned and in native byte
    order.
    """
    dtype = pixels.dtype
    if dtype.kind == "b":
        return pixels.view(np.uint8)
    if dtype.char == "e":
        return pixels.astype(np.float32)
    return pixels if is_plain(pixels) else pixels.astype(dtype.newbyteorder("="))


def is_plain(pixels: Array) -> bool:
    """Return whether an array is aligned and in native byte order, as GPU arrays always are."""
    return not isinstance(pixels, np.ndarray) or (pixels.dtype.isnative and pixels.flags.aligned)


def namespace(pixels: Array) -> Any:
    """Return the module that the array belongs to: NumPy or CuPy."""
    return sys.modules["cupy"] if is_instance(pixels, "cupy", "ndarray") else np


def may_overlap(first: Array, second: Array) -> bool:
    """Return whether the address ranges of two arrays intersect.

    CuPy's own test misses views that came through DLPack, since each has a base of its own.
    """
    if type(first) is type(second) is np.ndarray or namespace(first) is namespace(second) is np:
        return bool(np.may_share_memory(first, second))
    if namespace(first) is not namespace(second):
        return False
    one, other = byte_range(first, first.data.ptr), byte_range(second, second.data.ptr)
    return bool(one and other and one.start < other.stop and other.start < one.stop)


def _is_foreign(image: Any) -> bool:
    """Return whether the image is a DLPack array of a library other than NumPy and CuPy."""
    is_ours = isinstance(image, np.ndarray) or is_instance(image, "cupy", "ndarray")
    return not is_ours and hasattr(image, "__dlpack_device__")


def on_host(values: Any) -> NDArray[Any]:
    """Return any container's values as a NumPy array, with NaN for masked ones."""
    pixels, mask, _ = unwrap(optional.to_host(values))
    return np.asarray(pixels if mask is None else np.where(mask, np.nan, pixels))
