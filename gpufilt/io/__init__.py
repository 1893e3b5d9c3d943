"""Finds, reads and writes raster files. No other package imports rasterio."""
