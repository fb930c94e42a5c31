"""Options that several commands share."""

import functools
from collections.abc import Callable
from typing import Any

import click
from msgspec.structs import replace

from tracker.api.journals import config_for
from tracker.config import Config

estimates_option = click.option(
    "--out", metavar="FILE", help="A .jsonl, .csv, .geojson, .kml or .gpx file.  [default: standard output]"
)
events_option = click.option(
    "--events", metavar="FILE|URL", help="Write what happens to sensors and tracks here, as JSON."
)
strict_option = click.option("--strict", is_flag=True, help="Fail on the first unusable row; do not skip it.")


set_options = click.option(
    "--set", "settings", metavar="TABLE.KEY=VALUE", multiple=True, help="One setting; overrides every config."
)


def config_options(purpose: str = "A TOML file, or the name of a shipped config.") -> Callable[..., Any]:
    """Add --config and --set, which may both be repeated. The command receives one merged `config`."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @click.option("--config", metavar="FILE", multiple=True, help=f"{purpose} May be repeated.")
        @set_options
        @functools.wraps(command)
        def with_layers(config: tuple[str, ...], settings: tuple[str, ...], **others: Any) -> Any:
            source = others.get("file") or next(iter(others.get("files", ())), None)
            return command(config=config_for(source, config, settings), **others)

        return with_layers

    return decorate


def config_files() -> tuple[str, ...]:
    """Each --config of the running command, which its outputs must spare."""
    return click.get_current_context().params["config"]


def with_filter(config: Config, **keys: Any) -> Config:
    """The config with these keys of `[filter]` changed, but for those that are None."""
    given = {key: value for key, value in keys.items() if value is not None}
    return replace(config, filter=replace(config.filter, **given))


def tracking_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --config, --set, --engine, --seed and --threads.

    The command receives `config`, with the engine and seed already in `config.filter`, and `threads`,
    which is None unless given.
    """

    @config_options()
    @click.option("--engine", type=click.Choice(["simcmc", "smc", "sqmc"]), help="[default: simcmc]")
    @click.option("--seed", type=click.IntRange(0, 2**63 - 1), metavar="N", help="[default: 0]")
    @click.option("--threads", type=click.IntRange(1, 256), metavar="N", help="Never changes a result.")
    @functools.wraps(command)
    def with_config(config: Config, engine: str | None, seed: int | None, **others: Any) -> Any:
        return command(config=with_filter(config, engine=engine, seed=seed), **others)

    return with_config


def associate_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --associate, below the options that make `config`."""

    @click.option("--associate", is_flag=True, help="Find many targets in bearings that do not name them.")
    @functools.wraps(command)
    def with_flag(config: Config, associate: bool, **others: Any) -> Any:
        if associate:
            config = replace(config, association=replace(config.association, enabled=True))
        return command(config=config, **others)

    return with_flag
