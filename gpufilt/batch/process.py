"""Defines `gpufilt.process`, which runs a batch from Python. GDAL loads only when it is called."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..pipeline import Pipeline, calls_of, steps_of
from .report import Report, SceneReport


def process(
    inputs: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    pipeline: Pipeline,
    *,
    dtype: Any = None,
    nodata: float | None = None,
    out_nodata: float | None = None,
    bands: Sequence[int] | None = None,
    creation_options: Mapping[str, Any] | None = None,
    cog: bool = False,
    overwrite: bool = False,
    force: bool = False,
    backend: str | None = None,
    devices: Sequence[int] | None = None,
    client: Any = None,
    jobs: int | None = None,
    memory: int | str | None = None,
    tile: int | None = None,
) -> Report:
    """Stream rasters of any size through a pipeline, into GeoTIFFs with the same georeferencing.

    A scene that fails does so alone: it is logged, and listed in the report's `failed`. A result
    that an earlier call made in just the same way is skipped.

    Parameters
    ----------
    inputs : path, or several
        Files, folders, patterns such as "scenes/*.tif", or any name that GDAL opens.
    output : path
        A file that ends in .tif, for one input; or a folder. Inputs of the same name keep enough
        of their paths in it to differ.
    pipeline : Pipeline
        The steps. They see each scene as (bands, y, x).
    dtype : dtype or "same", optional
        The results' type; by default, as for arrays. "same" keeps each input's type and nodata.
    nodata : number, optional
        The inputs' nodata value, in place of the one that they declare.
    out_nodata : number, optional
        The results' nodata value: by default NaN, or the input's in integers.
    bands : sequence of int, optional
        The bands to filter, numbered from 1.
    creation_options : dict, optional
        For GDAL's GeoTIFF driver, or its COG driver, such as {"COMPRESS": "ZSTD"}.
    cog : bool
        Write cloud-optimised GeoTIFFs, with overviews.
    overwrite : bool
        Replace files that were made in another way. An input is never replaced.
    force : bool
        Make every result again, even one that is up to date. It implies `overwrite`.
    backend : {"cuda", "cpu", "numpy"}, optional
        By default, the one in force or else the best available.
    devices : sequence of int, optional
        The GPUs to use; by default all.
    client : distributed.Client, optional
        Spread the scenes over its workers, which must see the same files.
    jobs : int, optional
        Threads for each of decoding, filtering and encoding; by default, one for each core.
    memory : int or str, optional
        The limit on memory for pixels, in bytes or as "512MiB"; by default half of the machine's.
    tile : int, optional
        The side of a window, without its halo. It changes results by rounding only.

    Returns
    -------
    Report
        The outcome of each scene, and the time that the batch took.

    Raises
    ------
    ValueError
        Before any work, if the batch as a whole is wrong: a result would replace an input, say.

    See Also
    --------
    Pipeline : Build the steps, or run them on an array.
    Report : Inspect, save or load the outcome.
    """
    import logging

    from ..io.redaction import printable
    from . import provenance
    from .options import Job, make_resources
    from .runner import Batch, ProgressListener

    logger = logging.getLogger("gpufilt")

    class Logger(ProgressListener):
        def finished(self, scene: Any, report: SceneReport) -> None:
            level = logging.WARNING if report.error else logging.INFO
            logger.log(level, "%s: %s", printable(report.input), report.error or report.status)

    if not isinstance(pipeline, Pipeline):
        raise TypeError(
            f"pipeline={pipeline!r} is not a Pipeline, such as gf.Pipeline().then(gf.gaussian, 2)"
        )
    resources = make_resources(backend, devices, jobs, memory)
    job = Job(
        steps_of(pipeline),
        [provenance.describe_step(call) for call in calls_of(pipeline)],
        dtype=dtype,
        nodata=nodata,
        out_nodata=out_nodata,
        bands=bands,
        creation_options=creation_options or {},
        cog=cog,
        overwrite=overwrite,
        force=force,
        tile=tile,
    )
    report = Batch(inputs, output, job, resources).run(Logger(), client)
    if overwrite and report.skipped:
        logger.warning("overwrite=True keeps results that are up to date; force=True remakes them")
    return report
