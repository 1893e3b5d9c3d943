"""Takes one scene from its file to its result, unless that is already up to date."""

import json
import math
import time
from collections.abc import Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing
from pathlib import Path

from ..engine.options import bind_to_shape
from ..engine.step import Steps, calibrate
from ..io import atomic, geotiff, metadata, paths
from ..io.discovery import Scene, refuse_to_overwrite
from ..io.gdal import error_message
from ..io.reader import Raster, grid_difference
from ..streaming.output import describe_bands, make_profile, read_calibrations
from ..streaming.passes import MultiPassRunner
from ..streaming.pool import ResourcePool
from ..streaming.progress import Progress, SceneStats
from ..streaming.stream import StreamTask
from . import provenance
from .options import Job
from .report import SceneReport, Status


def run_scene(job: Job, scene: Scene, pool: ResourcePool, progress: Progress) -> SceneReport:
    """Process one scene. Any error ends in its report; only cancellation is raised."""
    start, stats = time.perf_counter(), SceneStats(progress)
    try:
        with closing(Raster(scene.input, job.bands, job.nodata)) as raster:
            runner = MultiPassRunner(pool, stats, job.tile, scene.output)
            status, error = _make_result(job, raster, runner), None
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


def _make_result(job: Job, raster: Raster, runner: MultiPassRunner) -> Status:
    """Write the result to a temporary file and commit it, or skip a result that is up to date."""
    pool, stats, _, output = runner
    steps = _bind_steps(job, raster)
    profile = make_profile(raster, steps, job.dtype, job.out_nodata)
    options = {
        "bands": raster.bands + [raster.alpha] * profile.has_alpha,
        "nodata": raster.nodata,
        "dtype": profile.types.result.name,
        "out_nodata": profile.nodata,
        "creation_options": job.creation_options,
        "cog": job.cog,
    }
    tag = provenance.make_tag(job.recipe, options, raster)
    if _is_up_to_date(output, raster, tag, job.overwrite):
        return "skipped"

    stats.pixels = math.prod(raster.shape)
    task = StreamTask(raster, steps, profile)
    with atomic.temporary_file(output) as path:
        if job.cog:
            with atomic.temporary_file(output, ".tiles") as tiles:
                _write(task, tiles, {"ZLEVEL": "1"}, tag, runner)
                with stats.timing("write"):
                    geotiff.copy_as_cog(tiles, path, profile, job.creation_options, pool.jobs)
        else:
            _write(task, path, job.creation_options, tag, runner)
        pool.check_running()
        if _is_up_to_date(output, raster, tag, job.overwrite):  # it may have appeared meanwhile
            return "skipped"
        atomic.remove_sidecars(output)
        with stats.timing("write"):
            atomic.commit(path, output)
    return "done"


def _bind_steps(job: Job, raster: Raster) -> Steps:
    """Return the steps for this raster, having checked that their aux inputs share its grid."""
    for step in job.steps:
        for name, image in step.aux_inputs.items():
            if isinstance(image, Raster) and (difference := grid_difference(raster, image)):
                raise ValueError(f"it is not on the grid of {name}={image!r}: {difference}")
    steps = bind_to_shape(
        tuple(step._replace(aux_nodata=job.nodata) for step in job.steps), raster.shape
    )
    return calibrate(steps, read_calibrations(raster), axis=0, ndim=3)


def _is_up_to_date(output: Path, raster: Raster, tag: provenance.Json, overwrite: bool) -> bool:
    """Return whether `output` is the wanted result. Raise if it is a file that must be kept."""
    if not output.exists():
        return False
    refuse_to_overwrite([output], raster.files)
    reason = provenance.find_mismatch(output, tag, same_release=overwrite)
    if reason and not overwrite:
        raise FileExistsError(f"{output} exists, and {reason}; --overwrite replaces it")
    return reason is None


def _write(
    task: StreamTask,
    path: Path,
    given: Mapping[str, str],
    tag: provenance.Json,
    runner: MultiPassRunner,
) -> None:
    """Stream the task into a GeoTIFF at `path`, with the `given` creation options and the tag."""
    raster, steps, profile, _ = task
    size = raster.shape[1:]
    threads = runner.pool.jobs if max(size) > geotiff.BLOCK_SIDE else 1
    bands = describe_bands(raster, steps, profile)
    options = geotiff.choose_options(profile, metadata.colours(bands), given, threads)
    with ExitStack() as exits:
        if profile.has_alpha and raster.alpha is not None:
            alpha = exits.enter_context(closing(Raster(raster.name, [raster.alpha])))
            task = task._replace(alpha=alpha)
        georeferencing = metadata.georeferencing(raster)
        with geotiff.GeoTiffWriter(path, profile, size, options, georeferencing) as writer:
            writer.set_metadata(raster, bands, {provenance.TAG: json.dumps(tag)})
            runner.run(task, writer)
