"""Families of filters, each posed as a problem for the optimiser."""
