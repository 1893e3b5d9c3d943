"""Runs steps on arrays that are not in memory as a whole: those of Dask, and those on disk."""
