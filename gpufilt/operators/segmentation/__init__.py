"""Segmentation: thresholds."""

from . import thresholds
