"""Large scenes and many small ones, made by mirroring a real scene again and again."""

import subprocess
import sys

import cv2
import numpy as np
import rasterio
from rasterio.windows import Window

from gpufilt.io.tiff.options import DEFLATE_LEVEL

DEFLATE = {"driver": "GTiff", "compress": "deflate", "predictor": 2, "bigtiff": "if_safer"}
DEFLATE["zlevel"] = DEFLATE_LEVEL
TILED = DEFLATE | {"tiled": True, "blockxsize": 256, "blockysize": 256}


class Mosaic:
    def __init__(self, scene):
        with rasterio.open(scene) as source:
            self._pixels = source.read(1)
            self._place = {"crs": source.crs, "transform": source.transform, "nodata": 0}

    def write(self, path, side, layout, start=(0, 0)):
        keywords = {"height": side, "width": side, "count": 1, "dtype": self._pixels.dtype}
        height, width = self._pixels.shape
        columns = start[1] + np.arange(side)
        with rasterio.open(path, "w", **keywords, **self._place, **layout, num_threads=2) as file:
            for top in range(0, side, 1024):
                rows = start[0] + np.arange(top, min(top + 1024, side))
                # Each copy is moved down, or a strip would compress as no real scene does.
                shifted = rows[:, None] + columns // width * 61
                band = self._pixels[_mirrored(shifted, height), _mirrored(columns, width)]
                file.write(band, 1, window=Window(0, top, side, len(rows)))
        return path


def smoothed(source, output, *options):
    """Run the command line in a process of its own."""
    output.unlink(missing_ok=True)
    command = ["gpufilt", "run", source, "-o", output, "-f", "gaussian(sigma=2)", *options]
    subprocess.run(
        [sys.executable, "-m", *command, "--backend=cpu"], capture_output=True, check=True
    )
    return output


def assert_smoothed(source, result):
    """Check a Gaussian of sigma 2 across several windows, by normalised convolution in OpenCV."""
    with rasterio.open(source) as before, rasterio.open(result) as after:
        window = ((0, min(before.height, 1500)), (0, min(before.width, 2500)))
        image, actual = before.read(1, window=window), after.read(1, window=window)
    sums = [
        cv2.GaussianBlur(a.astype(np.float32), (17, 17), 2, borderType=cv2.BORDER_REFLECT)
        for a in (image, image > 0)
    ]
    expected = np.divide(*sums, out=np.zeros_like(sums[0]), where=image > 0)
    assert np.abs(np.nan_to_num(actual) - expected)[:-8, :-8].max() <= 0.51


def _mirrored(indices, length):
    indices = indices % (2 * length)
    return np.minimum(indices, 2 * length - 1 - indices)
