"""Spectral filters: filtering by frequency, spectra and matching."""

from . import (
    bands,
    compiled,
    frequency,
    impulse,
    matching,
    primitives,
    reference,
    responses,
    whole_image,
)
