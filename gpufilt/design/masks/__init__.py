"""Masks for a given response, blur or fit. They are plain arrays."""
