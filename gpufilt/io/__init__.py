"""Raster files. No other package imports rasterio."""
