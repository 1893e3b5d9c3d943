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
from ..engine.options import bind_to_shape
from ..engine.step import Steps
from ..io import atomic, geotiff, metadata, paths
from ..io.discovery import Scene, refuse_to_overwrite
from ..io.gdal import error_message
from ..io.reader import Raster, grid_difference
from ..streaming.output import OutputProfile
from ..streaming.passes import MultiPassRunner
from ..streaming.pool import ResourcePool
from ..streaming.progress import Progress, SceneStats
from ..streaming.stream import StreamTask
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


def run_scene(job: Job, scene: Scene, pool: ResourcePool, progress: Progress) -> SceneReport:
    """Whatever is wrong with a scene ends in its report."""
    start, stats = time.perf_counter(), SceneStats(progress)
    try:
        with closing(Raster(scene.input, job.bands, job.nodata)) as raster:
            status, error = (
                _make(job, raster, MultiPassRunner(pool, stats, job.tile, scene.output)),
                None,
            )
    except CancelledError:
        raise
    except Exception as failure:
        status, error = "failed", error_message(failure)
    return SceneReport(
        input=paths.redact(scene.input),
        output=str(scene.output),
        status=status,
        error=error,
        pixels=stats.pixels if status == "done" else 0,
        seconds=time.perf_counter() - start,
        backend=stats.backend,
        devices=tuple(sorted(stats.devices)),
        stage_seconds=stats.seconds,
    )


def _make(job: Job, raster: Raster, rounds: MultiPassRunner) -> Status:
    pool, stats, _, output = rounds
    steps = _fitted(job, raster)
    profile = OutputProfile.of(raster, steps, job.dtype, job.out_nodata)
    options = {
        "bands": raster.bands + [raster.alpha] * profile.has_alpha,
        "nodata": raster.nodata,
        "dtype": profile.types.result.name,
        "out_nodata": profile.nodata,
        "creation_options": job.creation_options,
        "cog": job.cog,
    }
    tag = provenance.new_tag(job.recipe, options, raster)
    if _is_finished(output, raster, tag, job.overwrite):
        return "skipped"

    stats.pixels = math.prod(raster.shape)
    work = StreamTask(raster, steps, profile)
    with atomic.temporary_file(output) as path:
        if job.cog:
            with atomic.temporary_file(output, ".tiles") as tiles:
                _write(work, tiles, {"ZLEVEL": "1"}, tag, rounds)
                with stats.timing("write"):
                    given = {"RESAMPLING": _resampling(work), **job.creation_options}
                    geotiff.copy_as_cog(tiles, path, profile, given, pool.jobs)
        else:
            _write(work, path, job.creation_options, tag, rounds)
        pool.check_running()
        if _is_finished(output, raster, tag, job.overwrite):  # it may have appeared meanwhile
            return "skipped"
        atomic.remove_sidecars(output)
        with stats.timing("write"):
            atomic.commit(path, output)
    return "done"


def _fitted(job: Job, raster: Raster) -> Steps:
    for step in job.steps:
        for name, image in step.aux_inputs.items():
            if isinstance(image, Raster) and (difference := grid_difference(raster, image)):
                raise ValueError(f"it is not on the grid of {name}={image!r}: {difference}")
    return bind_to_shape(
        tuple(step._replace(aux_nodata=job.nodata) for step in job.steps), raster.shape
    )


def _is_finished(output: Path, raster: Raster, tag: provenance.Json, overwrite: bool) -> bool:
    if not output.exists():
        return False
    refuse_to_overwrite([output], raster.files)
    reason = provenance.difference(output, tag, same_release=overwrite)
    if reason and not overwrite:
        raise FileExistsError(f"{output} exists, and {reason}; --overwrite replaces it")
    return reason is None


def _write(
    work: StreamTask,
    path: Path,
    given: Mapping[str, str],
    tag: provenance.Json,
    rounds: MultiPassRunner,
) -> None:
    raster, steps, profile, _ = work
    size = raster.shape[1:]
    threads = rounds.pool.jobs if max(size) > geotiff.BLOCK_SIDE else 1
    colours = metadata.colours(raster, steps, profile)
    options = geotiff.creation_options(profile, colours, given, threads)
    with ExitStack() as exits:
        if profile.has_alpha and raster.alpha is not None:
            alpha = exits.enter_context(closing(Raster(raster.name, [raster.alpha])))
            work = work._replace(alpha=alpha)
        place = metadata.georeferencing(raster)
        with rounds.created(path, profile, size, options, place) as dataset:
            metadata.copy(raster, steps, profile, dataset)
            dataset.update_tags(**{provenance.TAG: json.dumps(tag)})
            rounds.run(work, dataset)


def _resampling(work: StreamTask) -> str:
    """For overviews. The mean of two classes, or of two angles, may be neither."""
    has_angles = any(result.kind == "angle" for result in work.steps[-1].results)
    return "NEAREST" if has_angles or work.raster.has_palette else "AVERAGE"
