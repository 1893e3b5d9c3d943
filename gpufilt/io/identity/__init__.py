"""Tells what a raster is made of, and whether it has changed."""
