"""Runs operations on images, at once or window by window, on the host or on a GPU."""
