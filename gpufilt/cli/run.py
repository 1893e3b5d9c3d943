"""`gpufilt run`: stream rasters through a pipeline."""

from pathlib import Path
from typing import Any

import click

from ..batch.options import Job
from ..batch.runner import Batch
from ..pipeline import steps_of
from ..recipes.parser import Recipe
from . import options


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, help="A .tif file for one input, or a folder.")
@click.option(
    "-f",
    "--filter",
    "steps",
    metavar="STEP",
    multiple=True,
    help="A step, written as its Python call. It may be repeated.",
)
@click.option(
    "--recipe",
    "recipe_path",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A file with one step a line. They come before those of -f.",
)
@options.type_options
@options.bands_option
@options.batch_options
@options.run_options
def run(
    inputs: tuple[str, ...],
    output: str,
    steps: tuple[str, ...],
    recipe_path: Path | None,
    scheduler: str | None,
    preview_path: Path | None,
    report_path: Path | None,
    quiet: bool,
    **keywords: Any,
) -> None:
    """Filter rasters of any size into GeoTIFFs.

    An INPUT is a file, a folder, a pattern, or any name that GDAL opens. `gpufilt filters` lists
    the steps. An argument that is a mask or an image may be a file's name. Results that are
    up to date are skipped, unless --force is given.

    \b
    Examples:
      gpufilt run scene.tif -o smooth.tif -f 'gaussian(sigma=2)' --preview smooth.png
      gpufilt run scenes/ -o edges/ -f 'gaussian(sigma=2)' -f gradient_magnitude
      gpufilt run 'scenes/*.jp2' -o out/ -f 'correlate("mask.csv")' --dtype same --cog

    The exit status is 0 if all is done, 1 if some inputs failed, and 2 for wrong usage.
    """
    if not steps and not recipe_path:
        raise click.UsageError("give a step, as in -f 'gaussian(sigma=2)', or a --recipe")
    recipe = Recipe()
    with options.as_usage_errors():
        if recipe_path:
            recipe.add_file(recipe_path)
        for step in steps:
            recipe.add(step)
        resources = options.pop_resources(keywords)
        job = Job(steps_of(recipe.pipeline), recipe.described, recipe.aux_sources, **keywords)
        batch = Batch(
            inputs, output, job, resources, also_read=recipe.files, also_written=[preview_path]
        )
    options.run_batch(
        batch, scheduler=scheduler, preview_path=preview_path, report_path=report_path, quiet=quiet
    )
