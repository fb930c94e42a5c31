"""`tracker bench`: the comparison with other libraries, and the other benchmarks as its subcommands."""

import pkgutil

import click

# Each name is a click command in sim/benchmarks/NAME.py. They load on demand.
_BENCHMARKS = (
    "accuracy",
    "cluster",
    "daemon",
    "defaults",
    "bank",
    "dashboard",
    "error",
    "locate",
    "peers",
    "site",
    "targets",
    "throughput",
)
_ALIASES = {"release": "throughput"}


class _Benchmarks(click.Group):
    """Loads a benchmark only when it is named, and runs `peers` when none is."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted([*_BENCHMARKS, *_ALIASES])

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        cmd_name = _ALIASES.get(cmd_name, cmd_name)
        if cmd_name not in _BENCHMARKS:
            return None
        return pkgutil.resolve_name(f"sim.benchmarks.{cmd_name}:{cmd_name}")

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names):
            args = ["peers", *args]
        return super().parse_args(ctx, args)


@click.group(cls=_Benchmarks)
def bench() -> None:
    """Measure speed and accuracy. With no command it runs `peers`, and takes that command's options."""
