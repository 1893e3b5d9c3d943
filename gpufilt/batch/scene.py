"""Takes one scene from its file to its result, unless that is already up to date."""

import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, cast

from ..engine.labelled.arguments import for_raster
from ..engine.options import bind_to_shape
from ..engine.step import Steps, calibrate
from ..io import atomic, paths
from ..io.discovery import Scene
from ..io.gdal import error_message
from ..io.identity.parts import refuse_to_overwrite
from ..io.identity.source import Identity, open_identified
from ..io.reader import Raster, grid_difference
from ..io.redaction import hiding, printable, redact
from ..io.tiff.header import Description
from ..io.tiff.writers import writing_cog, writing_geotiff
from ..streaming.output import describe_bands, make_profile, read_calibrations
from ..streaming.passes import MultiPassRunner, granted_memory
from ..streaming.pool import ResourcePool
from ..streaming.progress import Progress, SceneStats
from ..streaming.regridding import place_result
from ..streaming.task import StreamTask
from . import provenance
from .options import Job
from .provenance import Provenance
from .report import SceneReport, Status

if TYPE_CHECKING:
    from .registered import RegisteredRaster


def run_scene(
    job: Job,
    scene: Scene,
    pool: ResourcePool,
    progress: Progress,
    before_flush: Callable[[], None] = lambda: None,
) -> SceneReport:
    """Process one scene. Any error ends in its report; only cancellation is raised.

    `before_flush` is called when little remains but to wait for the disk.
    """
    start, stats = time.perf_counter(), SceneStats(progress)
    status: Status
    registration = None
    with ExitStack() as exits:
        exits.enter_context(hiding([scene.input, *(f for s in job.aux_sources for f in s.files)]))
        try:
            raster, source = open_identified(scene.input, job.bands, job.nodata)
            exits.enter_context(hiding(source.files))
            with ExitStack() as rasters:
                rasters.enter_context(closing(raster))
                paths.refuse_unopenable(str(scene.output))
                runner = MultiPassRunner(pool, stats, job.tile, scene.output)
                if job.registering:
                    raster = job.registering.open(raster, job.nodata, pool, stats)
                    rasters.enter_context(closing(raster))
                    job = replace(job, steps=raster.steps)
                status, error = _make_result(job, raster, source, runner, before_flush), None
                if job.registering:
                    registration = provenance.read_registration(scene.output)
        except CancelledError:
            raise
        except Exception as failure:
            status, error = "failed", printable(error_message(failure))
    return SceneReport(
        input=redact(scene.input),
        output=str(scene.output),
        status=status,
        error=error,
        pixels=stats.pixels if status == "done" else 0,
        seconds=time.perf_counter() - start,
        backend=stats.backend,
        devices=tuple(sorted(stats.devices)),
        stage_seconds=stats.seconds,
        registration=registration,
    )


def _make_result(
    job: Job,
    raster: Raster,
    source: Identity,
    runner: MultiPassRunner,
    before_flush: Callable[[], None],
) -> Status:
    """Write the result to a temporary file and commit it, or skip a result that is up to date."""
    pool, stats, _, output = runner
    steps = _bind_steps(job, raster)
    profile = make_profile(
        raster, steps, job.dtype, job.out_nodata, job.creation_options.get("NBITS")
    )
    options = {
        "bands": raster.bands + [raster.alpha] * profile.has_alpha,
        "nodata": raster.nodata,
        "dtype": profile.types.result.name,
        "out_nodata": profile.nodata,
        "creation_options": job.creation_options,
        "cog": job.cog,
    }
    wanted = Provenance(raster, job.recipe, options, [source, *job.aux_sources])
    if _is_up_to_date(output, wanted, job):
        return "skipped"

    _refuse_changed(job.aux_sources)  # they were opened when the batch began
    with stats.timing("read"):
        tag = wanted.make_tag(pool.jobs)
    stats.pixels = math.prod(raster.shape)
    if job.registering:
        with _unchanged(wanted.sources):
            tag["registration"] = cast("RegisteredRaster", raster).measure()
    task = StreamTask(raster, steps, profile)
    output.parent.mkdir(parents=True, exist_ok=True)
    with atomic.temporary_file(output) as path:
        with _unchanged(wanted.sources):
            _write_result(job, task, path, tag, runner)
            pool.check_running()
        if _is_up_to_date(output, wanted, job):  # it may have appeared meanwhile
            return "skipped"
        atomic.remove_sidecars(output)
        before_flush()
        with stats.timing("write"):
            atomic.commit(path, output)
    return "done"


def _bind_steps(job: Job, raster: Raster) -> Steps:
    """Return the steps for this raster, having checked that their aux inputs share its grid."""
    for step in takewhile(lambda step: not step.changes_grid, job.steps):
        for name, image in step.aux_inputs.items():
            if isinstance(image, Raster) and (difference := grid_difference(raster, image)):
                raise ValueError(f"it is not on the grid of {name}={image!r}: {difference}")
    steps = bind_to_shape(
        tuple(for_raster(step)._replace(aux_nodata=job.nodata) for step in job.steps), raster.shape
    )
    return calibrate(steps, read_calibrations(raster), axis=0, ndim=3)


def _is_up_to_date(output: Path, wanted: Provenance, job: Job) -> bool:
    """Return whether `output` is the wanted result. Raise if it is a file that must be kept."""
    if not output.exists():
        return False
    refuse_to_overwrite([output], (file for source in wanted.sources for file in source.files))
    if job.force:
        return False
    reason = wanted.find_mismatch(output, same_release=job.overwrite)
    if reason and not job.overwrite:
        raise FileExistsError(f"{output} exists, and {reason}; --overwrite replaces it")
    return reason is None


@contextmanager
def _unchanged(sources: Sequence[Identity]) -> Iterator[None]:
    """Raise if a source has changed by the end of the body, which may have read two versions."""
    try:
        yield
    except Exception:  # a change is the likely cause, but a server that has failed is not asked
        _refuse_changed(source for source in sources if not source.is_remote)
        raise
    _refuse_changed(sources)


def _refuse_changed(sources: Iterable[Identity]) -> None:
    for source in sources:
        if source.has_changed():
            raise OSError(f"{paths.shorten(source.name)} changed during the run; run it again")


def _write_result(
    job: Job, task: StreamTask, path: Path, tag: provenance.Json, runner: MultiPassRunner
) -> None:
    """Stream the task into a GeoTIFF at `path`, with the job's creation options and the tag."""
    pool, stats, _, output = runner
    raster, profile = task.raster, task.profile
    bands, tags = describe_bands(raster, task.steps, profile), {provenance.TAG: json.dumps(tag)}
    description = Description(
        profile, task.size, place_result(raster, task.steps), raster, bands, tags
    )
    file = path, description, job.creation_options, pool.jobs
    with ExitStack() as exits:
        if profile.has_alpha and raster.alpha is not None:
            alpha = exits.enter_context(closing(raster.open_alpha()))
            task = task._replace(alpha=alpha)
        memory = granted_memory(pool)
        writing = writing_cog(*file, output, memory) if job.cog else writing_geotiff(*file)
        runner.run(task, exits.enter_context(writing))
        with stats.timing("write"):
            exits.close()  # finishes the file
