"""Restoration: deblurring, destriping and space-variant masks."""

from . import (
    compiled,
    deconvolution,
    destripe,
    periodic_noise,
    primitives,
    reference,
    space_variant,
)
