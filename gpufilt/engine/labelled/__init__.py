"""Runs steps on the arrays of xarray, by their dimensions, coordinates and attributes."""
