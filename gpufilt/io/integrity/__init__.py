"""Makes sure that a read which failed never becomes pixels, as it often does in GDAL."""
