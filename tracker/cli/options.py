"""Options that several commands share."""

import functools
from collections.abc import Callable
from typing import Any

import click
from msgspec.structs import replace

from tracker.config import load_config


def tracking_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --config, --engine, --seed and --threads.

    The command receives `config`, with the engine and seed already in `config.filter`, and `threads`,
    which is None unless given.
    """

    @click.option("--config", metavar="FILE", help="A TOML file, or the name of a shipped config.")
    @click.option("--engine", type=click.Choice(["simcmc", "smc", "sqmc"]), help="[default: simcmc]")
    @click.option("--seed", type=click.IntRange(0, 2**63 - 1), metavar="N", help="[default: 0]")
    @click.option("--threads", type=click.IntRange(1, 256), metavar="N", help="Never changes a result.")
    @functools.wraps(command)
    def with_config(config: str | None, engine: str | None, seed: int | None, **others: Any) -> Any:
        loaded = load_config(config)
        given = {key: value for key, value in (("engine", engine), ("seed", seed)) if value is not None}
        return command(config=replace(loaded, filter=replace(loaded.filter, **given)), **others)

    return with_config
