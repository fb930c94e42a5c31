"""`tracker config`."""

import click

from tracker.cli.options import set_options
from tracker.config import config_from_tables, config_tables, shipped_configs
from tracker.config.loading import layered_tables
from tracker.config.tables import as_toml


@click.group()
def config() -> None:
    """List the shipped configs, or check and merge some."""


@config.command("list")
def list_configs() -> None:
    """Name the shipped configs, each with what it is for."""
    shipped = shipped_configs()
    for name, path in shipped.items():
        purpose = path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ").partition(". ")[0]
        click.echo(f"{name:{max(map(len, shipped))}}  {purpose}")


@config.command()
@click.argument("configs", metavar="[CONFIG]...", nargs=-1)
@click.option("--config", "more", metavar="FILE", multiple=True, help="The same as a further CONFIG.")
@set_options
@click.option("--defaults", is_flag=True, help="Also print the defaults, as happens if nothing is given.")
def show(configs: tuple[str, ...], more: tuple[str, ...], settings: tuple[str, ...], defaults: bool) -> None:
    """Check configs and print them as one. A later one overrides an earlier one, and --set them all."""
    tables = layered_tables([*configs, *more], settings)
    if defaults or not tables:
        tables = config_tables(config_from_tables(tables))
    click.echo(as_toml(tables), nl=False)
