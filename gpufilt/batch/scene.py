"""One scene, from its file to its result."""

import json
import math
import time
from collections.abc import Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.image import Number
from ..engine.options import fitted
from ..engine.step import Steps
from ..io import atomic, geotiff, metadata, paths
from ..io.discovery import Scene, refuse_to_overwrite
from ..io.gdal import cause_of
from ..io.reader import Raster, grid_difference
from ..streaming.output import Product
from ..streaming.passes import Rounds
from ..streaming.pool import Crew
from ..streaming.progress import Meter, Progress
from ..streaming.stream import Work
from . import provenance
from .report import SceneReport, Status


@dataclass(frozen=True)
class Job:
    """What is done to every scene of a batch."""

    steps: Steps
    recipe: provenance.Json
    """The steps as the tag tells them."""
    dtype: Any
    nodata: Number | None
    out_nodata: Number | None
    bands: tuple[int, ...] | None
    creation_options: Mapping[str, str]
    cog: bool
    overwrite: bool
    tile: int | None


def run_scene(job: Job, scene: Scene, crew: Crew, progress: Progress) -> SceneReport:
    """Whatever is wrong with a scene ends in its report."""
    start, meter = time.perf_counter(), Meter(progress)
    try:
        with closing(Raster(scene.input, job.bands, job.nodata)) as raster:
            status, error = _make(job, raster, Rounds(crew, meter, job.tile, scene.output)), None
    except CancelledError:
        raise
    except Exception as failure:
        status, error = "failed", cause_of(failure)
    return SceneReport(
        input=paths.without_secrets(scene.input),
        output=str(scene.output),
        status=status,
        error=error,
        pixels=meter.pixels if status == "done" else 0,
        seconds=time.perf_counter() - start,
        backend=meter.backend,
        devices=tuple(sorted(meter.devices)),
        stage_seconds=meter.seconds,
    )


def _make(job: Job, raster: Raster, rounds: Rounds) -> Status:
    crew, meter, _, output = rounds
    steps = _fitted(job, raster)
    product = Product.of(raster, steps, job.dtype, job.out_nodata)
    options = {
        "bands": raster.bands + [raster.alpha] * product.has_alpha,
        "nodata": raster.nodata,
        "dtype": product.types.result.name,
        "out_nodata": product.nodata,
        "creation_options": job.creation_options,
        "cog": job.cog,
    }
    tag = provenance.new_tag(job.recipe, options, raster)
    if _is_finished(output, raster, tag, job.overwrite):
        return "skipped"

    meter.pixels = math.prod(raster.shape)
    work = Work(raster, steps, product)
    with atomic.draft(output) as path:
        if job.cog:
            with atomic.draft(output, ".tiles") as tiles:
                _write(work, tiles, {"ZLEVEL": "1"}, tag, rounds)
                with meter.timing("write"):
                    given = {"RESAMPLING": _resampling(work), **job.creation_options}
                    geotiff.copy_as_cog(tiles, path, product, given, crew.jobs)
        else:
            _write(work, path, job.creation_options, tag, rounds)
        crew.check_running()
        if _is_finished(output, raster, tag, job.overwrite):  # it may have appeared meanwhile
            return "skipped"
        atomic.remove_side_files(output)
        with meter.timing("write"):
            atomic.publish(path, output)
    return "done"


def _fitted(job: Job, raster: Raster) -> Steps:
    for step in job.steps:
        for name, image in step.companions.items():
            if isinstance(image, Raster) and (difference := grid_difference(raster, image)):
                raise ValueError(f"it is not on the grid of {name}={image!r}: {difference}")
    return fitted(tuple(step._replace(peer_nodata=job.nodata) for step in job.steps), raster.shape)


def _is_finished(output: Path, raster: Raster, tag: provenance.Json, overwrite: bool) -> bool:
    if not output.exists():
        return False
    refuse_to_overwrite([output], raster.files)
    reason = provenance.difference(output, tag, same_release=overwrite)
    if reason and not overwrite:
        raise FileExistsError(f"{output} exists, and {reason}; --overwrite replaces it")
    return reason is None


def _write(
    work: Work, path: Path, given: Mapping[str, str], tag: provenance.Json, rounds: Rounds
) -> None:
    raster, steps, product, _ = work
    size = raster.shape[1:]
    threads = rounds.crew.jobs if max(size) > geotiff.BLOCK_SIDE else 1
    colours = metadata.colours(raster, steps, product)
    options = geotiff.creation_options(product, colours, given, threads)
    with ExitStack() as exits:
        if product.has_alpha and raster.alpha is not None:
            alpha = exits.enter_context(closing(Raster(raster.name, [raster.alpha])))
            work = work._replace(alpha=alpha)
        place = metadata.georeferencing(raster)
        with rounds.created(path, product, size, options, place) as dataset:
            metadata.copy(raster, steps, product, dataset)
            dataset.update_tags(**{provenance.TAG: json.dumps(tag)})
            rounds.run(work, dataset)


def _resampling(work: Work) -> str:
    """For overviews. The mean of two classes, or of two angles, may be neither."""
    has_angles = any(result.kind == "angle" for result in work.steps[-1].results)
    return "NEAREST" if has_angles or work.raster.has_palette else "AVERAGE"
