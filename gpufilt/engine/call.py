"""The engine's entry points, which take an image in any supported container."""

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from ..backends import dispatch
from ..backends.base import Backend
from ..core.dtypes import FLOAT64, resolve_types
from ..core.image import Source
from ..core.optional import is_instance
from . import containers, dlpack, unlabelled
from .labelled import arguments, dimensions
from .labelled import run as labelled
from .options import CallOptions
from .replay import replay_or_plan
from .step import Steps
from .stored import is_stored


def call(steps: Steps, image: Any, options: CallOptions, out: Any) -> Any:
    """Run the steps on an image, and return the result in the same kind of container.

    Several results come as the last operation's named tuple. `out` is None, an array, or a tuple
    with one array for each result.
    """
    outs = None if out is None else _split_out(out, len(steps[-1].results))
    if options.nodata is not None:
        steps = tuple(step._replace(aux_nodata=options.nodata) for step in steps)
    results = replay_or_plan(
        steps, image, options, outs, partial(_run, steps, image, options, outs)
    )
    return results[0] if len(results) == 1 else steps[-1].operation.result_type(*results)


def _run(steps: Steps, image: Any, options: CallOptions, outs: list[Any] | None) -> list[Any]:
    if "xarray" in sys.modules and labelled.is_involved(steps, image, outs):
        return labelled.run(steps, image, options, outs)
    return unlabelled.run(steps, image, options, outs)


def _split_out(out: Any, count: int) -> list[Any]:
    if count == 1:
        return [out]
    if not isinstance(out, tuple | list) or len(out) != count:
        raise TypeError(f"out must be a tuple of {count} arrays, one for each result")
    return list(out)


@contextmanager
def on_backend(
    images: Mapping[str, Any], nodata: Any, backend: str | None
) -> Iterator[tuple[Backend, list[Source]]]:
    """Yield a backend, and the named images in its memory with float64 as their working type.

    This is the way in for a function whose result is not an image of the input's shape. DataArrays
    are aligned to the first image, with y and x last.
    """
    with dlpack.borrowing():
        plain = arguments.on_one_grid(images).items()
        sources, devices = zip(*(_load_source(it, name, nodata) for name, it in plain), strict=True)
        if len(set(devices)) > 1:
            raise ValueError(f"{' and '.join(images)} must both be on the host, or on the same GPU")
        chosen = choose_backend(backend, devices[0], sources[0].pixels.size)
        with chosen.active():
            yield chosen, [it.viewed(chosen.upload) if devices[0] is None else it for it in sources]


def choose_backend(requested: str | None, device: int | None, pixels: int) -> Backend:
    """Return the backend for so many pixels, which lie on a GPU or else on the host."""
    if device is None:
        return dispatch.backend_for_host(requested, pixels)
    return dispatch.backend_for_device(requested, device)


def _load_source(image: Any, name: str, nodata: Any) -> tuple[Source, int | None]:
    """Load all of an image into memory. Return it, and the number of its GPU or None."""
    pixels, mask, device = containers.unwrap(image)
    if pixels.dtype.kind not in "biuf":
        raise TypeError(f"{name} has dtype {pixels.dtype}; it must hold real numbers")
    missing = resolve_types(pixels.dtype, nodata, None, None).missing
    return Source(containers.readable(pixels), FLOAT64, nodata=missing, nodata_mask=mask), device


def as_frames(frames: Any) -> Any:
    """Return a sequence of images with y and x last, to be sliced along time and then filtered."""
    if is_instance(frames, "xarray", "DataArray"):
        return dimensions.in_standard_order(frames)
    if is_stored(frames):
        return frames
    return containers.as_array(arguments.values_of(frames, "frames"))


def warn_if_picture(image: Any) -> None:
    """Warn if an image seems to have its colours last, so that the default axes would mix them."""
    shape: Any = getattr(image, "shape", ())
    if len(shape) >= 3 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4:
        if is_instance(image, "xarray", "DataArray") and dimensions.spatial_dims(image):
            return
        warnings.warn(
            f"image has shape {tuple(shape)}, like a picture with its colours last, but the last "
            f"two axes are filtered as (y, x). Give axes={len(shape) - 3, len(shape) - 2} for a "
            "picture, or axes=(-2, -1) to say that this is meant",
            stacklevel=3,
        )
