"""`gpufilt register`: put rasters exactly onto a reference."""

from pathlib import Path
from typing import Any

import click

from ..batch.options import Job
from ..batch.register import make_job, open_reference
from ..batch.registered import Registering
from ..batch.runner import Batch
from ..operators.geometry.warps import INTERPOLATORS
from ..operators.motion.registration.estimation import MAX_SHIFT, MODELS, Settings
from ..plotting.registration import draw_registration
from . import options


@click.command()
@click.argument("reference")
@click.argument("moving", metavar="MOVING...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, help="A .tif file for one MOVING, or a folder.")
@click.option(
    "--model",
    type=click.Choice(list(MODELS)),
    default="affine",
    show_default=True,
    help="'flow' is the affine model plus the local motion that the matches prove.",
)
@click.option("--band", default=1, show_default=True, metavar="N", help="The band to match.")
@click.option(
    "--reference-band",
    type=click.IntRange(min=1),
    metavar="N",
    help="The band of the reference to match, if it is another.",
)
@click.option(
    "--max-shift",
    type=float,
    default=MAX_SHIFT,
    show_default=True,
    metavar="PIXELS",
    help="The longest shift to look for, along each axis of the reference.",
)
@click.option(
    "--interpolation",
    type=click.Choice(list(INTERPOLATORS)),
    help="By default optimal6, and nearest for bands of classes.",
)
@options.nodata_option
@options.out_nodata_option
@options.batch_options
@options.run_options
def register(
    reference: str,
    moving: tuple[str, ...],
    output: str,
    model: str,
    band: int,
    reference_band: int | None,
    max_shift: float,
    interpolation: str | None,
    scheduler: str | None,
    preview_path: Path | None,
    report_path: Path | None,
    quiet: bool,
    **keywords: Any,
) -> None:
    """Put rasters exactly onto a reference.

    Each MOVING raster is matched with the REFERENCE where they overlap. They may differ in extent,
    resolution and coordinate system. All its bands are then resampled, once, onto the reference's
    grid. A raster that cannot be matched fails. Results that are up to date are skipped.

    \b
    Examples:
      gpufilt register 2020.tif 2021.tif -o aligned.tif --preview check.png
      gpufilt register base.tif dates/ -o aligned/ --model flow --band 4 --report shifts.json

    The exit status is 0 if all is done, 1 if some inputs failed, and 2 for wrong usage.
    """
    with options.as_usage_errors():
        resources, job = options.pop_resources(keywords), Job(**keywords)
        settings, reference_band = Settings.checked(model, max_shift), reference_band or band
        raster, identity = open_reference(reference, reference_band, job)
        registering = Registering(raster.name, reference_band, band, settings, interpolation)
        job = make_job(job, registering, identity)
        batch = Batch(moving, output, job, resources, also_written=[preview_path])
    options.run_batch(
        batch,
        scheduler=scheduler,
        preview_path=preview_path,
        report_path=report_path,
        quiet=quiet,
        draw=draw_registration,
    )
