"""The command group. Subcommands load on demand, so each starts without the others' imports."""

import atexit
import gc
import logging
import os
import pkgutil
import sys
from typing import Any

import click

from tracker.errors import InputError, RunError

_BUILT_IN = ("config", "fit", "locate", "replay", "report", "run", "send", "smooth", "worker")
# Loading numba makes half a million objects that last. At Python's 700, the collector walks them many times.
_YOUNG_OBJECTS = 20_000


def _added() -> dict[str, str]:
    """The commands of other packages. Finding them reads every installed package's metadata."""
    from importlib import metadata

    return {entry.name: entry.value for entry in metadata.entry_points(group="tracker.commands")}


class _Commands(click.Group):
    """Loads a command when it is asked for, and turns our errors into a message and an exit status."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*_BUILT_IN, *_added()})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        target = f"tracker.cli.{cmd_name}:{cmd_name}" if cmd_name in _BUILT_IN else _added().get(cmd_name)
        return pkgutil.resolve_name(target) if target else None

    def invoke(self, ctx: click.Context) -> Any:
        gc.set_threshold(_YOUNG_OBJECTS)
        atexit.register(gc.freeze)  # Or Python would search all of them for cycles several times as it ends.
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            # The reader, such as `head`, has all it wants. Stop Python's last flush from complaining.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except (InputError, RunError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="anytime-tracker")
def main() -> None:
    """Turn bearings into positions, with the Monte Carlo error of every estimate."""
    logging.basicConfig(level=logging.WARNING, format="%(message)s", stream=sys.stderr)
    for package in ("tracker", "sim"):
        logging.getLogger(package).setLevel(logging.INFO)
