"""Makes a control image, and obeys one."""

import numpy as np

from ..images import Source, Target
from ..masks import Weights
from ..primitives import spectral as spectral_primitives
from .backend import NumpyBackend
from .blocks import blocks
from .pixels import decode, encode
from .transforms import extended


@spectral_primitives.correlate_chosen.reference
def _correlate_chosen(
    backend: NumpyBackend, source: Source, target: Target, masks: Weights, control: Source
) -> None:
    for block in blocks(source.pixels.shape, masks.shape[1:]):
        pixels, centre = extended(source, block, masks.shape[1:]), decode(source.part(block))
        index = np.rint(decode(control.part(block)))
        exists = (index >= 0) & (index < len(masks))
        chosen = np.where(exists, index, 0).astype(np.intp)
        result, lost, magnitudes, support = np.zeros((4, *centre.shape))
        for y, x in np.ndindex(masks.shape[1:]):
            shifted = pixels[..., y : y + centre.shape[-2], x : x + centre.shape[-1]]
            weights, missing = masks[chosen, y, x], np.isnan(shifted)
            values = np.where(missing, 0, shifted)
            result += weights * values
            lost += weights * missing
            magnitudes += np.abs(weights) * values
            support += np.abs(weights) * ~missing
        result += lost * np.divide(magnitudes, support, out=centre.astype(float), where=support > 0)
        encode(np.where(exists & ~np.isnan(centre), result, np.nan), target.part(block))


@spectral_primitives.classify.reference
def _classify(
    backend: NumpyBackend, source: Source, target: Target, thresholds: Weights, levels: Weights
) -> None:
    for block in blocks(source.pixels.shape):
        values = decode(source.part(block))
        passed = np.searchsorted(thresholds.astype(source.real), values, side="right")
        encode(np.where(np.isnan(values), np.nan, levels[passed]), target.part(block))
