"""What cuda and cpu share: the Python that packs arguments and picks tiles for kernels."""
