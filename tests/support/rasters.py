"""Small rasters for tests, and a way to run the command line on them."""

import numpy as np
import rasterio
import rasterio.shutil
from click.testing import CliRunner

import gpufilt as gf
from gpufilt.cli import main
from gpufilt.core.synthetic import synthetic_image

SMOOTH = gf.Pipeline().then(gf.gaussian, sigma=2)
PLACE = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 5_300_000)}


def pixels(shape=(2, 60, 70), dtype=np.uint16, seed=0):
    return np.rint(synthetic_image(shape, seed)).astype(dtype)


def write(path, image=None, **keywords):
    image = pixels() if image is None else image
    count, height, width = image.shape
    keywords = {"driver": "GTiff"} | PLACE | keywords
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path, "w", width=width, height=height, count=count, dtype=image.dtype, **keywords
    ) as dataset:
        dataset.write(image)
    return path


def read(path, **keywords):
    with rasterio.open(path) as dataset:
        return dataset.read(**keywords)


def filtered(source, pipeline=SMOOTH, output=None, **keywords):
    """The path of the result, which must have been made."""
    output = output or source.with_name("result.tif")
    (scene,) = gf.process(source, output, pipeline, **keywords).scenes
    assert scene.status == "done", scene.error
    return output


def failure(source, pipeline=SMOOTH, output=None, **keywords):
    """Why the scene fails, as it must; it may leave nothing behind."""
    output = output or source.with_name("result.tif")
    before = set(output.parent.iterdir())
    (scene,) = gf.process(source, output, pipeline, **keywords).scenes
    assert scene.status == "failed"
    assert set(output.parent.iterdir()) == before
    assert "\n" not in scene.error
    return scene.error


def command(*arguments, status=0):
    """What it prints, on both streams."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def write_vrt(path, *sources, shape=(60, 70), kind="UInt16", head="", band_head=""):
    """A VRT with one band for each source. `head` and `band_head` are further XML."""
    bands = "".join(
        f'<VRTRasterBand dataType="{kind}" band="{band}">{band_head}<SimpleSource>'
        f'<SourceFilename relativeToVRT="{int(not str(source).startswith("/"))}">{source}'
        "</SourceFilename></SimpleSource></VRTRasterBand>"
        for band, source in enumerate(sources, start=1)
    )
    size = f'rasterXSize="{shape[1]}" rasterYSize="{shape[0]}"'
    path.write_text(f"<VRTDataset {size}>{head}{bands}</VRTDataset>", encoding="utf-8")
    return path


def convert(source, path, driver, **options):
    rasterio.shutil.copy(source, path, driver=driver, **options)
    return path
