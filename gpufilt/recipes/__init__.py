"""Reads steps and masks from text."""
