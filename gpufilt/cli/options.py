"""Defines the options that `run`, `register` and `flow` share, and runs their batches."""

import itertools
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from ..backends.base import BackendUnavailable
from ..backends.dispatch import NAMES
from ..batch.options import make_resources
from ..batch.report import Report
from ..batch.runner import Batch
from ..io import gdal, png
from ..io.identity.parts import local_files, refuse_to_overwrite
from ..io.redaction import filtered_logs, hiding
from ..plotting import preview
from ..streaming.pool import Resources
from .progress import listener_for, reword_as_flags

_INTERRUPTED = 130
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _parse_number(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        return int(text) if text.strip().lstrip("+-").isdecimal() else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number") from None


def _parse_integers(_: click.Context, __: click.Parameter, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of whole numbers, such as 1,2") from None


def _parse_pairs(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    for text in texts:
        if "=" not in text.strip("="):
            raise click.BadParameter(f"{text!r} is not KEY=VALUE, such as COMPRESS=ZSTD")
    return dict(text.split("=", 1) for text in texts)


def combine(*decorators: Decorator) -> Decorator:
    """Return one decorator that applies these, as if they were stacked in this order."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


nodata_option = click.option(
    "--nodata",
    metavar="V",
    callback=_parse_number,
    help="The inputs' nodata, in place of their own.",
)
out_nodata_option = click.option(
    "--out-nodata",
    metavar="V",
    callback=_parse_number,
    help="The results' nodata; by default NaN, or the input's in integers.",
)
type_options = combine(
    click.option(
        "--dtype",
        metavar="same|TYPE",
        help="The results' type; by default a float. 'same' keeps the input's, and its nodata.",
    ),
    nodata_option,
    out_nodata_option,
)
bands_option = click.option(
    "--bands", metavar="1,2", callback=_parse_integers, help="Only these bands, from 1."
)
batch_options = combine(
    click.option(
        "--co",
        "creation_options",
        metavar="KEY=VALUE",
        multiple=True,
        callback=_parse_pairs,
        help="A GDAL creation option. It may be repeated.",
    ),
    click.option("--cog", is_flag=True, help="Write cloud-optimised GeoTIFFs."),
    click.option("--overwrite", is_flag=True, help="Replace files that were made another way."),
    click.option("--force", is_flag=True, help="As --overwrite, and remake what is up to date."),
    click.option("--backend", type=click.Choice(NAMES), help="By default, the best available."),
    click.option(
        "--devices", metavar="0,1", callback=_parse_integers, help="The GPUs; by default all."
    ),
    click.option("--jobs", type=int, metavar="N", help="Threads a stage; by default one a core."),
    click.option("--memory", metavar="1GiB", help="The most to hold; by default half of all."),
    click.option("--tile", type=int, metavar="N", help="The side of a window, in pixels."),
)
"""These options become fields of `Job` and of `Resources`."""
run_options = combine(
    click.option("--scheduler", metavar="ADDRESS", help="Spread scenes over a Dask cluster."),
    click.option(
        "--preview",
        "preview_path",
        type=_NEW_FILE,
        metavar="FILE.png",
        help="Draw the first input beside its result.",
    ),
    click.option(
        "--report", "report_path", type=_NEW_FILE, metavar="FILE.json", help="Save a report."
    ),
    click.option("-q", "--quiet", is_flag=True, help="Print failures and warnings only."),
)
"""These options become keywords of `run_batch`."""


def pop_resources(keywords: dict[str, Any]) -> Resources:
    """Remove the options that belong to `Resources` from a command's keywords, and return them."""
    return make_resources(**{name: keywords.pop(name) for name in Resources._fields})


@contextmanager
def as_usage_errors() -> Iterator[None]:
    """Report an error in the body as wrong usage, whose exit status is 2."""
    try:
        yield
    except (ValueError, TypeError, OSError, BackendUnavailable) as error:
        raise click.UsageError(reword_as_flags(gdal.error_message(error))) from None


def run_batch(
    batch: Batch,
    *,
    scheduler: str | None,
    preview_path: Path | None,
    report_path: Path | None,
    quiet: bool,
    draw: Callable[..., None] = preview.draw,
) -> Report:
    """Run a batch with its progress shown, then write its report and its preview.

    Exit with status 1 if a scene failed. `draw(job, scene, path)` makes the preview.
    """
    with as_usage_errors():
        _check_extra_files(batch, preview_path, report_path)
    try:
        with ExitStack() as exits, as_usage_errors():
            exits.enter_context(_terminating_like_ctrl_c())
            client = exits.enter_context(_connect(scheduler)) if scheduler else None
            report = batch.run(exits.enter_context(listener_for(batch.scenes, quiet)), client)
    except KeyboardInterrupt:
        command = "Without --force, the same command" if batch.job.force else "The same command"
        click.echo(f"Interrupted. {command} goes on where this one stopped.", err=True)
        sys.exit(_INTERRUPTED)
    if not quiet:
        click.echo(report)
        if batch.job.overwrite and report.skipped:
            click.echo("--overwrite keeps results that are up to date; --force remakes them.")

    pairs = zip(batch.scenes, report.scenes, strict=True)
    first = next((scene for scene, outcome in pairs if outcome.status != "failed"), None)
    with hiding([first.input, *batch.also_read] if first else []), filtered_logs("rasterio"):
        try:
            if report_path:
                report.save(report_path)
            if preview_path and first:
                draw(batch.job, first, preview_path)
        except (OSError, ValueError) as error:
            raise click.ClickException(gdal.error_message(error)) from None
    if report.failed:
        sys.exit(1)
    return report


def _check_extra_files(batch: Batch, picture: Path | None, report: Path | None) -> None:
    """Check that the preview and the report can be written, and make their folders.

    One that gpufilt made is replaced without `--overwrite`, so that a command can be run again.
    """
    if picture and picture.suffix.lower() != ".png":
        raise ValueError(f"--preview {picture} must end in .png")
    taken = {scene.output.resolve() for scene in batch.scenes} if picture or report else set()
    for path, is_ours in ((picture, png.is_ours), (report, _is_report)):
        if path is None:
            continue
        if path.resolve() in taken:
            raise ValueError(f"{path} is named for two purposes")
        taken.add(path.resolve())
        if path.exists():
            is_replaceable = is_ours(path)
            with gdal.configured():  # what gpufilt wrote is no raster's sidecar
                inputs = dict.fromkeys(scene.input for scene in batch.scenes)
                files = local_files(inputs, with_sidecars=not is_replaceable)
                refuse_to_overwrite([path], itertools.chain(batch.also_read, files))
            if not batch.job.overwrite and not is_replaceable:
                raise ValueError(f"{path} exists; --overwrite replaces it")
        path.parent.mkdir(parents=True, exist_ok=True)


def _is_report(path: Path) -> bool:
    try:
        return bool(Report.load(path))
    except ValueError:
        return False


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install gpufilt with its dask extra") from None
    return Client(address, set_as_default=False)


@contextmanager
def _terminating_like_ctrl_c() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that a run that a job queue ends leaves no temporary files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
