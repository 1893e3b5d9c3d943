"""Writes results as GeoTIFFs. GDAL makes the header, and any thread may add blocks to it."""
