"""`gpufilt flow`: measure the motion between rasters."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ..batch.flow import FlowBatch
from ..batch.options import Job
from ..batch.series import SeriesBatch
from ..io.discovery import Scene
from ..io.redaction import printable
from ..operators.registry import find_operator
from ..plotting.flow import draw_flow
from . import options

_DEFAULTS = find_operator("optical_flow").own_signature.parameters


@click.command()
@click.argument("reference")
@click.argument("moving", metavar="MOVING...", nargs=-1)
@click.option(
    "--sequence",
    is_flag=True,
    help="Take all the rasters as the frames of a series.",
)
@click.option("-o", "--output", required=True, help="A .tif file for one MOVING, or a folder.")
@click.option(
    "--registered",
    metavar="PATH",
    help="Also write each MOVING as `register --model flow` does: to a .tif file, or a folder.",
)
@click.option("--band", default=1, show_default=True, metavar="N", help="The band to match.")
@click.option(
    "--max-shift",
    type=float,
    default=_DEFAULTS["max_shift"].default,
    show_default=True,
    metavar="PIXELS",
    help="The longest motion to look for, along each axis.",
)
@click.option(
    "--window",
    default=_DEFAULTS["window"].default,
    show_default=True,
    metavar="PIXELS",
    help="The odd width of what moves as one. A wider one averages more noise.",
)
@click.option(
    "--units",
    type=click.Choice(["pixels", "map"]),
    default="pixels",
    show_default=True,
    help="In pixels, dy grows downwards. On a map it grows to the north.",
)
@options.nodata_option
@options.batch_options
@options.run_options
def flow(
    reference: str,
    moving: tuple[str, ...],
    sequence: bool,
    output: str,
    registered: str | None,
    band: int,
    max_shift: float,
    window: int,
    units: str,
    scheduler: str | None,
    preview_path: Path | None,
    report_path: Path | None,
    quiet: bool,
    **keywords: Any,
) -> None:
    """Measure how far each pixel has moved between rasters.

    Each MOVING raster is warped onto the grid of the REFERENCE, and matched where they overlap. Its
    result is a GeoTIFF with the bands dy, dx and confidence: what lies at (y, x) in the reference
    lies at (y + dy, x + dx) in the moving raster. Results that are up to date are skipped.

    With --sequence, five or more rasters on one grid are the frames of a slow motion, of up to
    about a pixel a frame. Each gets the bands of `sequence_flow`. They are taken in the order
    given, and from a folder or a pattern in the order of the numbers in their names.

    \b
    Examples:
      gpufilt flow 2020.tif 2021.tif -o flow.tif --units map --preview flow.png
      gpufilt flow base.tif dates/ -o flows/ --registered aligned/ --max-shift 4 --window 31
      gpufilt flow --sequence frames/ -o flows/

    The exit status is 0 if all is done, 1 if some inputs failed, and 2 for wrong usage.
    """
    with options.as_usage_errors():
        resources = options.pop_resources(keywords)
        where = output, Job(**keywords), resources
        common: dict[str, Any] = {"band": band, "on_map": units == "map"}
        common["also_written"] = [preview_path]
        batch: FlowBatch | SeriesBatch
        if sequence:
            _refuse_given("registered", "max_shift", "window")
            batch = SeriesBatch([reference, *moving], *where, **common)
        elif not moving:
            raise ValueError("there is no MOVING raster to match with the REFERENCE")
        else:
            pairs = {"registered": registered, "max_shift": max_shift, "window": window}
            batch = FlowBatch(reference, moving, *where, **common | pairs)

    def draw(_: Job, scene: Scene, path: Path) -> None:
        if isinstance(batch, SeriesBatch):  # the first frame has no flow
            scene = batch.middle
        length = draw_flow(batch.reference, scene.output, batch.units, path)
        if not quiet:
            click.echo(f"In {printable(str(path))}, full colour is {length:.3g} pixels.")

    options.run_batch(
        batch,
        scheduler=scheduler,
        preview_path=preview_path,
        report_path=report_path,
        quiet=quiet,
        draw=draw,
    )


def _refuse_given(*names: str) -> None:
    for name in names:
        if click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT:
            raise ValueError(f"--{name.replace('_', '-')} does not go with --sequence")
