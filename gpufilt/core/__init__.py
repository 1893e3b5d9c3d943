"""Definitions that every layer shares: images, types, masks, taps, footprints and checks."""
