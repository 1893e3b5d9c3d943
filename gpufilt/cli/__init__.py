"""The command line, with one module for each command."""

import atexit
import gc
import importlib
from typing import Any

import click

from ..core.version import __version__
from ..io.redaction import printable

_COMMANDS = ("run", "register", "flow", "filters", "design", "doctor", "demo")


class _Commands(click.Group):
    """A group that imports a command only when it is used, since start-up counts in short runs."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = getattr(
            importlib.import_module(f"{__name__}.{cmd_name}"), cmd_name
        )
        return command

    def invoke(self, ctx: click.Context) -> Any:
        """Run a command, and make its error fit to be shown. Click's own errors echo arguments."""
        try:
            return super().invoke(ctx)
        except click.exceptions.NoArgsIsHelpError:
            raise
        except click.ClickException as error:
            vars(error)["message"] = printable(error.message)  # its class adds usage and advice
            raise


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="gpufilt")
def main() -> None:
    """Filter satellite and aerial images, on a GPU or a CPU.

    \b
      gpufilt run scene.tif -o smooth.tif -f 'gaussian(sigma=2)'
    """
    atexit.register(gc.freeze)  # or Python would search all modules for garbage as it ends
