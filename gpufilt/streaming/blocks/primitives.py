"""What is computed on a result on its way into a file."""

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Array, Number, Source, Target


@Primitive
def lay_out(backend: Backend, pixels: Array, blocks: Array, fill: Number, predictor: int) -> None:
    """Copy `pixels`, shaped (bands, y, x), into TIFF blocks, and apply a predictor to each row.

    Each row of `pixels` is contiguous, and so is all of `blocks`. It has the same type, and the
    shape (planes, down, across, height, width, samples). Either `planes` or `samples` is the number
    of bands, and the other is 1. Blocks are padded with `fill`. Every real NaN is stored with the
    same bits, so that empty blocks are alike.

    Predictor 1 changes nothing. Predictor 2 takes from each value that of the pixel to its left,
    as unsigned integers that wrap around. Predictor 3 first sorts a row's bytes by significance,
    the highest first, and then takes from each byte the one that lies `samples` places before it.
    """


@Primitive
def halve(
    backend: Backend,
    source: Source,
    target: Target,
    corner: tuple[int, int],
    size: tuple[int, int],
) -> None:
    """Take the means of the valid pixels under each pixel of an overview, weighted by area.

    The image has the height and width `size`, and its overview covers the same ground with half as
    many, rounded down. So along an axis of n = 2m + 1 pixels, pixel i of the overview covers the
    pixels 2i, 2i + 1 and 2i + 2 by 1 - i/m, 1 and (i + 1)/m. Along an even axis it covers two.

    `target` is a part of the overview that begins at `corner`, and `source` begins at twice that.
    Its border is missing. In an integer type a tie is rounded away from zero, as GDAL does.
    """
