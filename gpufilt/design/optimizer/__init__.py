"""The optimiser that all families of designs share."""
