"""The command group. Subcommands load on demand, so each starts without the others' imports."""

import logging
import os
import pkgutil
import sys
from importlib import metadata
from typing import Any

import click

from tracker.errors import InputError, RunError

_BUILT_IN = ("config", "fit", "locate", "replay", "report", "run", "send", "smooth", "worker")


def _targets() -> dict[str, str]:
    added = {entry.name: entry.value for entry in metadata.entry_points(group="tracker.commands")}
    return added | {name: f"tracker.cli.{name}:{name}" for name in _BUILT_IN}


class _Commands(click.Group):
    """Loads a command when it is asked for, and turns our errors into a message and an exit status."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_targets())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        target = _targets().get(cmd_name)
        return pkgutil.resolve_name(target) if target else None

    def invoke(self, ctx: click.Context) -> Any:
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
