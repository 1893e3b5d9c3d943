"""The harness for comparing hardware: python -m bench --help"""

import re
import sys
from pathlib import Path

import click

from bench import page, runs, tables
from gpufilt.io import atomic

HERE = Path(__file__).parent


@click.group()
def main() -> None:
    """Time gpufilt on this machine, and compare machines."""


@main.command(context_settings={"ignore_unknown_options": True})
@click.option("--full", is_flag=True, help="All cases, more sizes, and patience with slow peers.")
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default=HERE / "results",
    help="The folder for the run's file.",
)
@click.argument("pytest_arguments", nargs=-1, type=click.UNPROCESSED)
def run(full: bool, output: Path, pytest_arguments: tuple[str, ...]) -> None:
    """Time every operator beside its peers. `-k gaussian` picks cases."""
    import pytest

    try:
        output.mkdir(parents=True, exist_ok=True)
        with atomic.temporary_file(output / "run"):  # better to learn now that it cannot be written
            pass
    except OSError as error:
        raise click.UsageError(f"cannot write to {output}: {error.strerror}") from None
    options = ["-q", "-p", "no:cacheprovider", "--benchmark-quiet", f"--save-in={output}"]
    options.append(f"--benchmark-storage={output}")  # or it leaves an empty folder of its own
    sys.exit(
        pytest.main(
            [str(HERE / "test_families.py"), *options, *["--full"] * full, *pytest_arguments]
        )
    )


@main.command()
@click.argument("pattern", default="")
@click.option("--sides", default="256,1024", show_default=True, help="The images' sizes.")
@click.option("--seconds", default=0.06, show_default=True, help="For each contender in a timing.")
def margins(pattern: str, sides: str, seconds: float) -> None:
    """Time the CPU beside the fastest peer, for cases whose "name, type" matches a regex."""
    from bench.cases import CASES
    from bench.margins import margins

    found = []
    for case in CASES:
        for dtype in case.dtypes:
            if re.search(pattern, f"{case.name}, {dtype}"):
                for margin in margins(case, dtype, list(map(int, sides.split(","))), seconds):
                    click.echo(margin)
                    found.append(margin)
    behind = sorted((each for each in found if not each.is_met), key=lambda each: each.ratio)
    click.echo("\n".join([f"Behind in {len(behind)} of {len(found)} timings.", *map(str, behind)]))
    sys.exit(bool(behind))


@main.command()
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path)
)
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    default="comparison.html",
    show_default=True,
)
def compare(files: tuple[Path, ...], output: Path) -> None:
    """Print runs side by side, and write them as a page with charts."""
    try:
        loaded = [runs.load(file) for file in files]
        if output.exists() and b"<title>gpufilt benchmarks" not in output.read_bytes():
            raise ValueError(f"{output} exists, and is not a page of this command; give another -o")
        atomic.write_atomically(output, page.html(loaded))
    except (ValueError, OSError) as error:
        raise click.UsageError(str(error)) from None
    tables.print_table(loaded)
    click.echo(f"The page: {output}")


if __name__ == "__main__":
    main(prog_name="python -m bench")
