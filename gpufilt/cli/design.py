"""`gpufilt design`: design a filter, print it, and save or plot it."""

import importlib.util
import math
import warnings
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import design as designer
from ..core.dtypes import Floats, Values

_SAMPLE_SIDE = 256
_SAMPLES_PER_AXIS = 6
_MAX_SAMPLED_BANDS = 16
_DIRECTION_DESIGNS = (
    designer.Gradient,
    designer.HexagonalGradient,
    designer.SecondDerivatives,
    designer.SteerableSmoothing,
)


@click.group()
def design() -> None:
    """Design the best filter of a given size.

    Taps are printed as correlation weights, from low to high index.

    \b
    Examples:
      gpufilt design gradient 7 -o gradient7.json --plot gradient7.png
      gpufilt design gradient 5 --denominator 256
      gpufilt design gradient 5 --weight-from scene.tif
      gpufilt design derivative 5 --recursive
      gpufilt design interpolator 6 --offset 0.25 --norm max
    """


_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)

_size = click.argument("size", type=int)
_ndim = click.option("--ndim", type=int, help="2 for images (the default), 3 for volumes.")
_norm = click.option(
    "--norm",
    type=click.Choice(["l2", "max"]),
    help="Minimise the RMS error (the default) or the largest.",
)
_denominator = click.option(
    "--denominator", type=int, metavar="M", help="Find the best taps that are integers over M."
)
_shared_options = (
    click.option(
        "--weight",
        type=float,
        metavar="N",
        help="Weigh the frequency f by cos(pi f)^N. 0 is flat; the default is 4, except for "
        "hilbert.",
    ),
    click.option(
        "--weight-from",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        metavar="IMAGE",
        help="Weigh frequencies by the spectrum of this raster.",
    ),
    click.option("-o", "--output", type=_NEW_FILE, help="Save the design as JSON."),
    click.option(
        "--plot",
        type=_NEW_FILE,
        help="Draw response and error beside the classical masks (.png, .svg, .pdf).",
    ),
    click.option("--overwrite", is_flag=True, help="Replace files that exist."),
)


def _add_command(
    name: str, function: Callable[..., Any], summary: str, example: str, *options: _Decorator
) -> None:
    """Add a command whose own options are the keywords of `function`."""

    def command(**arguments: Any) -> None:
        _run(function, **arguments)

    decorated: Callable[..., Any] = command
    for option in reversed((*options, *_shared_options)):
        decorated = option(decorated)
    text = f"{summary}\n\n\b\nExample:\n  gpufilt design {name} {example}"
    design.command(name, help=text, short_help=summary)(decorated)


def _stencil_in_degrees(degrees: float, **options: Any) -> designer.DiffusionStencil:
    return designer.diffusion_stencil(math.radians(degrees), **options)


_add_command(
    "gradient",
    designer.gradient,
    "A gradient that gets directions right.",
    "7 -o gradient7.json --plot gradient7.png",
    _size,
    _ndim,
    click.option("--smoother-size", type=int, help="Taps across the axis, if not SIZE."),
    _norm,
    _denominator,
)
_add_command(
    "derivative",
    designer.derivative,
    "A first derivative in 1-D.",
    "5 --recursive --denominator 256",
    _size,
    click.option("--recursive", is_flag=True, help="Add a recursive part, run both ways."),
    _norm,
    _denominator,
)
_add_command(
    "hilbert",
    designer.hilbert,
    "A Hilbert filter, for band-passed data.",
    "11 --denominator 256",
    _size,
    _norm,
    _denominator,
)
_add_command(
    "interpolator",
    designer.interpolator,
    "An interpolator for one offset.",
    "6 --offset 0.25",
    _size,
    click.option("--offset", type=float, help="Pixels beyond the middle sample; 0.5 by default."),
    click.option("--unit-gain/--free-gain", default=True, help="Whether the taps must sum to 1."),
    _norm,
    _denominator,
)
_add_command(
    "continuous-interpolator",
    designer.continuous_interpolator,
    "An interpolator for every offset.",
    "6 --degree 5",
    _size,
    click.option("--degree", type=int, help="Of the polynomials in the offset; 7 by default."),
)
_add_command(
    "laplacian",
    designer.laplacian,
    "A Laplacian that treats all directions alike.",
    "3 --denominator 256",
    _size,
    _ndim,
    _norm,
    _denominator,
)
_add_command(
    "second-derivatives",
    designer.second_derivatives,
    "Second derivatives that steer to any angle.",
    "5",
    _size,
    _norm,
    _denominator,
)
_add_command(
    "hexagonal-gradient",
    designer.hexagonal_gradient,
    "A gradient on the hexagonal grid.",
    "3",
    _size,
    _norm,
)
_add_command(
    "steerable-smoothing",
    designer.steerable_smoothing,
    "Steerable smoothing without negative weights.",
    "5",
    _size,
    click.option(
        "--true-angles/--free-angles",
        default=True,
        help="Whether each tap must be strongest when steered straight at it.",
    ),
    _norm,
)
_add_command(
    "diffusion-stencil",
    _stencil_in_degrees,
    "The 3 x 3 stencil for diffusion in one direction.",
    "--degrees 22.5",
    click.option("--degrees", type=float, required=True, help="The angle from +x towards +y."),
    click.option("--consistent/--free", default=True, help="Whether to be exact on quadratics."),
    _norm,
)


def _run(
    function: Callable[..., Any],
    *,
    weight_from: Path | None,
    output: Path | None,
    plot: Path | None,
    overwrite: bool,
    **options: Any,
) -> None:
    if weight_from and options["weight"] is not None:
        raise click.UsageError("give either --weight or --weight-from, not both")
    _check_targets([path for path in (output, plot) if path], weight_from, overwrite)
    if plot:
        _check_plot(plot)

    try:
        if weight_from:
            options["weight"] = designer.measure_weight(_sample_raster(weight_from))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = function(**{key: value for key, value in options.items() if value is not None})
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    for warning in caught:
        click.echo(f"Warning: {warning.message}", err=True)
    _print(result, options.get("denominator"))

    try:
        if output:
            result.save(output)
        if plot:
            from ..plotting.design import draw

            draw(result).savefig(plot)
    except OSError as error:
        raise click.ClickException(f"cannot write: {error}") from None


def _check_targets(targets: list[Path], source: Path | None, overwrite: bool) -> None:
    """Refuse files that must not or cannot be written, before a search that may take seconds."""
    paths = [path.resolve() for path in (*targets, source) if path]
    if len(set(paths)) < len(paths):
        raise click.UsageError("--output, --plot and --weight-from must name different files")
    for path in targets:
        if not path.parent.is_dir():
            raise click.UsageError(f"cannot write {path}: there is no folder {path.parent}")
        if path.exists() and not overwrite:
            raise click.UsageError(f"{path} exists; add --overwrite to replace it")
    if source:
        from ..io import gdal  # GDAL loads only for --weight-from
        from ..io.identity.parts import local_files, refuse_to_overwrite

        try:
            with gdal.configured():
                refuse_to_overwrite(targets, local_files([str(source)], with_sidecars=True))
        except ValueError as error:
            raise click.UsageError(str(error)) from None


def _check_plot(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise click.UsageError(f"--plot must end in .png, .svg or .pdf, got {path}")
    if importlib.util.find_spec("matplotlib") is None:
        raise click.UsageError("--plot needs matplotlib: install gpufilt with its plot extra")


def _sample_raster(path: Path) -> Values:
    """Stack windows from all over the raster as bands, so that any size fits in memory."""
    from ..io.reader import sample_windows  # GDAL loads only for --weight-from

    try:
        samples = sample_windows(path, _SAMPLE_SIDE, _SAMPLES_PER_AXIS, _MAX_SAMPLED_BANDS)
    except OSError as error:
        raise ValueError(f"--weight-from cannot read {path}: {error}") from None
    if not samples:
        raise ValueError(f"--weight-from needs bands of real numbers; {path} has none")
    return np.ma.stack(samples)


def _print(result: Any, denominator: int | None) -> None:
    for field in fields(result):
        value = getattr(result, field.name)
        if field.name == "error":
            angular = isinstance(result, _DIRECTION_DESIGNS)
            text = f"{value:.4g}" + (f" rad ({math.degrees(value):.4g} degrees)" if angular else "")
        elif isinstance(value, np.ndarray):
            text = _format_taps(value, denominator)
        elif field.name == "pole":
            if not value:
                continue
            text = _format_taps(np.array([value]), denominator)
        else:
            text = f"{value:.8g}" + (" rad" if field.name == "angle" else "")
        click.echo(f"{field.name:<14}" + text.replace("\n", "\n" + " " * 14))


def _format_taps(taps: Floats, denominator: int | None) -> str:
    if denominator and np.allclose(taps * denominator, np.round(taps * denominator), 0, 1e-6):
        return f"[{', '.join(str(round(tap * denominator)) for tap in taps)}] / {denominator}"
    if taps.ndim == 1:
        return f"[{', '.join(f'{tap:.9g}' for tap in taps)}]"
    return "\n".join(" ".join(f"{tap:12.9f}" for tap in row) for row in taps)
