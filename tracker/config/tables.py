"""A config as plain tables, shaped like the TOML file."""

from collections.abc import Mapping
from typing import Any

from tracker.config.root import VERSION, Config
from tracker.config.section import Section
from tracker.config.tracking import PLACE_KEYS, Sensor


def config_tables(config: Config) -> dict[str, Any]:
    """Every setting, defaults included, so that a stored copy keeps its meaning. None is a key left unset."""
    return plain(config) | {"version": VERSION}


def stated_tables(config: Config) -> dict[str, Any]:
    """The settings that were stated or differ from their defaults: what a config lays over another."""
    tables, shared = (
        _stated(config, plain(Config())),
        plain(config.sensor("default")) | dict.fromkeys(PLACE_KEYS),
    )
    tables.pop("version", None)
    if config.sensors:
        tables["sensors"] = {
            name: _stated(own, plain(Sensor()) if name == "default" else shared)
            for name, own in config.sensors.items()
        }
    return tables


def as_toml(tables: dict[str, Any]) -> str:
    """TOML has no word for None, so those keys are left out."""
    import tomli_w

    def known(table: dict[str, Any]) -> dict[str, Any]:
        return {
            key: known(own) if isinstance(own, dict) else own for key, own in table.items() if own is not None
        }

    return tomli_w.dumps(known(tables))


def plain(value: Any) -> Any:
    """As dictionaries, lists and Python's own numbers, in place of any that came from NumPy."""
    if isinstance(value, Section):
        value = value.values()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _stated(section: Section, defaults: dict[str, Any]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in section.values().items():
        if isinstance(value, Section):
            inner = _stated(value, defaults.get(key) or {})
            table |= {key: inner} if inner or defaults.get(key) is None else {}
        elif plain(value) != defaults.get(key) or (section.states(key) and value is not None):
            table[key] = plain(value)
    return table
