"""Works out what the result of a scene holds, and fills its blocks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends.base import Backend
from ..core.classes import is_boolean
from ..core.dtypes import Types, unstorable_missing
from ..core.image import Array, DType, Number, Source
from ..engine import eager
from ..engine.operation import Calibration, OutputSpec
from ..engine.options import CallOptions
from ..engine.step import Steps, Targets, class_count, result_shape
from ..io import metadata
from ..io.nodata import missing_range
from ..io.profile import BandInfo, OutputBlock, OutputProfile
from ..io.reader import Raster

_OPAQUE = {np.dtype(np.int8): 127, np.dtype(np.int16): 32767, np.dtype(np.uint16): 65535}
"""The alpha of an opaque pixel, as gdalwarp writes and reads it. In other types it is 255."""
_MASKS_BY_ALPHA = (np.uint8, np.uint16)


def make_profile(
    raster: Raster, steps: Steps, dtype: Any, out_nodata: Number | None, bits: str | None = None
) -> OutputProfile:
    """Choose the type and the bands of the result, and how it marks missing pixels.

    `bits` is the creation option NBITS.
    """
    types = _choose_types(raster, steps, dtype, out_nodata)
    if bits and types.result.kind == "u" and int(types.result_nodata or 0) >> int(bits):
        if out_nodata is not None:
            raise ValueError(f"out_nodata={out_nodata} does not fit NBITS={bits}")
        types = types._replace(result_nodata=None)  # a mask takes its place
    if raster.has_palette:
        _check_palette(steps, raster.dtype, types.result)
    results, bands = len(steps[-1].results), result_shape(steps, raster.shape)[0]
    has_alpha = raster.keeps_alpha and results == 1 and bands == raster.shape[0]
    gdal_sees_alpha = has_alpha and bands in (1, 3) and types.result in _MASKS_BY_ALPHA
    lacks_nodata = types.result.kind in "iu" and types.result_nodata is None
    has_mask = lacks_nodata and not gdal_sees_alpha and _may_have_missing(raster, steps)
    opaque = _opaque_level(raster) if has_alpha else 255
    is_truth = is_boolean(dtype)
    is_continuous = _is_continuous(steps) and not is_truth
    return OutputProfile(
        types, results, bands, has_alpha, has_mask, opaque, is_continuous, is_truth
    )


def _choose_types(raster: Raster, steps: Steps, dtype: Any, out_nodata: Number | None) -> Types:
    """Return the types as for an array, but for what files do differently."""
    classes, is_given = class_count(steps), out_nodata is not None
    if isinstance(dtype, str) and dtype == "same":
        dtype = raster.dtype
        if not is_given and raster.nodata not in range(classes):
            out_nodata = raster.nodata
    types = CallOptions(raster.nodata, dtype, out_nodata).types(steps, raster.dtype)
    if is_boolean(dtype):  # GeoTIFF has no booleans
        types = types._replace(result=np.dtype(np.uint8), result_nodata=255)
    if not is_given and not _may_have_missing(raster, steps):
        types = types._replace(result_nodata=None)
    return types._replace(missing=missing_range(raster.dtype, raster.nodata))


def read_calibrations(raster: Raster) -> list[Calibration]:
    """Return the scale, offset and unit of each band that is filtered."""
    inputs = metadata.read_bands(raster)
    return [_calibration(inputs[index - 1]) for index in raster.bands]


def describe_bands(raster: Raster, steps: Steps, profile: OutputProfile) -> list[BandInfo]:
    """Return the metadata of each band of the result, in the order of its file."""
    inputs = metadata.read_bands(raster)
    chosen = [inputs[index - 1] for index in raster.bands]
    earlier = [step.results[0] for step in steps[:-1]]
    count = profile.bands_per_result
    is_pooled = count < len(chosen)
    keeps_values = count == 1 and _keeps_values(steps, raster.dtype, profile.types.result)

    bands = []
    for result in steps[-1].results:
        for band in chosen[:count]:
            band = metadata.fit_palette(raster, band, keeps_values)
            band = _update_scaling(band, [*earlier, result])
            if profile.results > 1 or is_pooled:
                suffix = f"_{band.description or band.origin}" if count > 1 else ""
                band = band._replace(description=result.name + suffix, colour=BandInfo().colour)
            bands.append(band._replace(origin=None) if is_pooled else band)
    if profile.has_alpha and raster.alpha is not None:
        bands.append(inputs[raster.alpha - 1])
    return bands


def new_targets(
    backend: Backend, steps: Steps, source: Source, profile: OutputProfile
) -> tuple[Array, Targets]:
    """Allocate all bands of the file for a window, and return them with a target for each result.

    The targets are views of those bands, unless booleans are to be made from them.
    """
    count, height, width = result_shape(steps, source.pixels.shape)
    shape, dtype = (profile.bands, height, width), profile.types.result
    pixels = backend.empty(backend.aligned_shape(shape, dtype), dtype)[..., :width]
    views = [pixels[index * count : (index + 1) * count] for index in range(profile.results)]
    types, into = profile.computed_types, None if profile.is_boolean else views
    return pixels, eager.new_targets(steps, source, types, profile.needs_nodata_mask, into, backend)


def finish_block(
    pixels: Array, targets: Targets, profile: OutputProfile, alpha: Array | None
) -> OutputBlock:
    """Complete what `new_targets` gave, once the results are in it: booleans, alpha and the mask.

    `alpha` comes from `convert_alpha`. All arrays are NumPy's, or all are CuPy's.
    """
    eager.check_storable(targets)
    count = profile.bands_per_result
    if profile.is_boolean:
        for index, (numbers, _, _) in enumerate(targets):
            truth = np.where(np.isnan(numbers), profile.nodata or 0, numbers != 0)
            pixels[index * count : (index + 1) * count] = truth
    if not profile.needs_nodata_mask:
        return OutputBlock(pixels, None)
    masks: list[Array] = [target.nodata_mask for target in targets]
    missing = masks[0] if len(masks) == 1 else np.concatenate(masks)
    valid = ~missing.all(axis=0)
    if profile.nodata is None and (missing & valid).any():  # one mask serves all bands
        raise unstorable_missing(profile.types.result)
    if alpha is not None:
        pixels[-1] = alpha * valid
    return OutputBlock(pixels, valid if profile.has_mask else None)


def _update_scaling(band: BandInfo, results: list[OutputSpec]) -> BandInfo:
    """Return the band with the scale, offset and unit that hold after a chain of results."""
    new = _calibration(band).after(results)
    return band._replace(scale=new.scale, offset=new.offset, unit=new.unit)


def _calibration(band: BandInfo) -> Calibration:
    return Calibration(band.scale, band.offset, band.unit)


def _may_have_missing(raster: Raster, steps: Steps) -> bool:
    return (
        raster.is_masked
        or raster.nodata is not None
        or raster.dtype.kind == "f"
        or any(step.operation.nodata_effect not in ("kept", "filled") for step in steps)
    )


def _is_continuous(steps: Steps) -> bool:
    """Return whether the results are measurements, and can be neither classes nor angles."""
    for step in reversed(steps):
        if not step.operation.keeps_classes:
            return not any(result.kind == "angle" or result.classes for result in step.results)
    return False  # each is one of the input's values, which may be classes


def _keeps_values(steps: Steps, stored: DType, result: DType) -> bool:
    return result == stored and all(step.operation.keeps_classes for step in steps)


def _check_palette(steps: Steps, stored: DType, result: DType) -> None:
    if not _keeps_values(steps, stored, result):
        raise ValueError(
            "it has a palette, so its values are classes, and this would mix them. Use filters "
            "that pick one of the values, such as median or a warp with interpolation='nearest', "
            "and keep the type with --dtype same; or make it a colour image first, "
            "with gdal_translate -expand rgb"
        )


def _opaque_level(raster: Raster) -> int:
    """Return the value of an opaque pixel in the raster's alpha band."""
    dtype, bits = raster.alpha_dtype, metadata.alpha_bits(raster)
    return (1 << bits) - 1 if bits and dtype.kind == "u" else _OPAQUE.get(dtype, 255)


def convert_alpha(alpha: NDArray[Any], profile: OutputProfile) -> NDArray[Any]:
    """Rescale the source's alpha to the result's type, so that each pixel keeps its opacity.

    A transparent pixel becomes opaque, since a step may have filled it. The caller clears those
    that are still missing.
    """
    old_opaque, dtype = profile.alpha_opaque, profile.types.result
    opaque = _OPAQUE.get(dtype, 255) if dtype.kind in "iu" else old_opaque
    if opaque != old_opaque or (dtype.kind in "iu" and dtype != alpha.dtype):
        alpha = np.ceil(np.minimum(alpha, float(old_opaque), dtype=float) * opaque / old_opaque)
    return np.where(alpha > 0, alpha, opaque).astype(dtype, copy=False)
