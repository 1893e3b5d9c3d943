"""Georeferences a result that lies on a grid of its own: each pixel is placed where it was read."""

from functools import reduce

import numpy as np

from ..engine.labelled.regridding import in_gdal_pixels
from ..engine.remapping import Remapping
from ..engine.step import Steps, result_shape
from ..io import georeferencing, metadata
from ..io.georeferencing import Georeferencing
from ..io.reader import Raster

_CONTROL_POINTS_PER_SIDE = 9


def place_result(raster: Raster, steps: Steps) -> Georeferencing:
    """Return what places the result of the steps.

    An affine map moves the raster's geotransform or its control points. A polynomial map turns a
    geotransform into control points. Whatever else there is cannot follow, and is dropped.
    """
    changes = [step for step in steps if step.changes_grid]
    if not changes:
        return metadata.georeferencing(raster)
    maps = [step.operation for step in changes if isinstance(step.operation, Remapping)]
    if any([axis % 3 for axis in step.axes] != [1, 2] for step in changes):
        raise ValueError("a warp that has a shape must keep the axes (-2, -1) on a raster")
    matrices = [it.matrix for it in maps if it.matrix is not None]
    if len(matrices) == len(maps):
        return georeferencing.after_affine(raster.dataset, in_gdal_pixels(reduce(np.dot, matrices)))

    sides = result_shape(steps, raster.shape)[1:]
    lines = (np.linspace(0, side, _CONTROL_POINTS_PER_SIDE) for side in sides)
    corners = np.reshape(np.meshgrid(*lines, indexing="ij"), (2, -1))
    positions = corners - 0.5
    for remapping in reversed(maps):
        if (located := remapping.locate(*positions)) is None:
            return georeferencing.NOWHERE
        positions = located
    return georeferencing.by_points(raster.dataset, corners, positions + 0.5)
