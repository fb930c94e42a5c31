"""A config from whatever a caller may give for one."""

import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tracker.config.layers import merged
from tracker.config.loading import ConfigName, config_from_tables, layered_tables, upgraded
from tracker.config.root import Config
from tracker.config.tables import plain, stated_tables
from tracker.errors import ConfigError

ConfigLike = (
    Config | ConfigName | Mapping[str, Any] | Sequence[Config | ConfigName | Mapping[str, Any]] | None
)
Settings = str | Iterable[str]


def as_config(config: ConfigLike, settings: Settings = ()) -> Config:
    """Of several configs, a later one overrides an earlier one key by key. `settings` override them all."""
    assignments = _assignments(settings)
    if isinstance(config, Config) and not assignments:
        return config
    if config is None and not assignments:
        return Config()
    layers: Sequence[Any] = [] if config is None else config if isinstance(config, list | tuple) else [config]
    # Names are left to `layered_tables` where they can be, since it names the file that has a fault.
    if all(isinstance(layer, str | os.PathLike) for layer in layers):
        return config_from_tables(layered_tables(layers, assignments))
    tables: dict[str, Any] = {}
    for layer in layers:
        tables = merged(tables, _tables(layer))
    return config_from_tables(layered_tables((), assignments, tables))


def _tables(layer: object) -> dict[str, Any]:
    if isinstance(layer, Config):
        return stated_tables(layer)
    if isinstance(layer, Mapping):
        return upgraded(plain(layer))
    if isinstance(layer, str | os.PathLike):
        return layered_tables([layer])
    raise TypeError(
        "config must be a Config, a shipped config's name, a TOML file's path, a dictionary of tables or a "
        f"list of these, not {type(layer).__name__}"
    )


def _assignments(settings: Settings) -> list[str]:
    """Messages show options to paste into a shell, and they may be pasted here as they are."""
    given = (
        [settings] if isinstance(settings, str | Mapping) or not isinstance(settings, Iterable) else settings
    )
    found = []
    for setting in given:
        if not isinstance(setting, str):
            raise TypeError(
                f"settings must be text such as 'filter.seed=3', or a list of it, not "
                f"{type(setting).__name__}; a dictionary of tables goes in config"
            )
        try:
            words = shlex.split(setting) if setting.lstrip().startswith("--set ") else [setting]
        except ValueError as error:
            raise ConfigError(f"{setting:.80}: {error}") from None
        found += [word for word in words if word != "--set"]
    return found
