"""`gpufilt filters`: list the steps, or explain one."""

import inspect
import shutil
import textwrap

import click

from ..operators.registry import OPERATORS, Operator, by_family, find_operator
from ..pipeline import select


@click.command()
@click.argument("name", required=False)
def filters(name: str | None) -> None:
    """List the filters, or explain the one with this NAME.

    \b
    Examples:
      gpufilt filters
      gpufilt filters gaussian
    """
    if name is None:
        _list_all()
    elif name == "select":
        click.echo(f"select(name)\n\n{inspect.getdoc(select)}".partition("\n\nParameters")[0])
    else:
        try:
            _explain(find_operator(name))
        except ValueError as error:
            raise click.UsageError(str(error)) from None


def _list_all() -> None:
    column = max(map(len, OPERATORS)) + 4
    width = max(shutil.get_terminal_size((120, 0)).columns, 2 * column)
    for family, entries in by_family().items():
        click.secho(family.capitalize(), bold=True)
        for entry in entries:
            first, rest = f"  {entry.name}".ljust(column), " " * column
            click.echo(
                textwrap.fill(entry.summary, width, initial_indent=first, subsequent_indent=rest)
            )
    click.echo("\nAfter a step with several results, select('name') goes on with one of them.")


def _explain(entry: Operator) -> None:
    click.secho(f"{entry.name}{entry.own_signature}\n", bold=True)
    click.echo(inspect.cleandoc(entry.plan.__doc__ or "").partition("\n\nExamples\n")[0])
    click.echo("\nEvery step also takes axes=(-2, -1), mode='reflect' and cval=0.")
    for name in entry.masks:
        click.echo(f"{name} may name a file: CSV, text, .npy, or a design.")
    for name in entry.images:
        click.echo(f"{name} may name a raster on the input's grid.")
