"""Find, read and check a config."""

import codecs
import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from tracker.config.layers import merged, readings
from tracker.config.root import VERSION, Config
from tracker.config.section import UNSET, Section
from tracker.config.tracking import PLACE_KEYS
from tracker.errors import ConfigError

ConfigName = str | os.PathLike[str]

MAX_CONFIG_BYTES = 2**23  # Room for 500 bytes about each of the 16,384 sensors that a daemon allows.
MAX_DIGITS = 100  # No setting needs more, and Python cannot print a whole number of thousands.

# Comments may be in any code page, and text copied from a web page brings no-break spaces and code fences.
_OUTSIDE_STRINGS = re.compile(
    r"""(?P<string>"{3}(?s:\\.|[^\\])*?"{3,5}|'{3}(?s:.)*?'{3,5}|"(?:\\.|[^"\\\n])*"|'.*?')|#.*|^```.*|\xa0""",
    re.MULTILINE,
)
_TYPE_WORDS = {"`float`": "a number", "`int`": "a whole number", "`str`": "text", "`object`": "a table"}


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name. A checkout keeps them beside the package."""
    package = Path(__file__).resolve().parents[1]
    folders = (package / "configs", package.parent / "configs")
    folder = next((folder for folder in folders if (folder / "paper.toml").is_file()), folders[0])
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_config(source: ConfigName | None = None, *later: ConfigName, settings: Iterable[str] = ()) -> Config:
    """Read TOML files, or shipped configs by name. Raises `ConfigError`, naming the file and the key.

    A later one overrides an earlier one key by key. `settings` override them all: "filter.seed=3".
    """
    return config_from_tables(layered_tables([source, *later] if source is not None else later, settings))


def layered_tables(
    sources: Iterable[ConfigName], settings: Iterable[str] = (), base: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The checked tables that `load_config` reads, laid over `base`."""
    tables, layers = dict(base or {}), []
    for path in map(_find, sources):
        with _errors_at(path), path.open("rb") as file:
            tables = merged(tables, upgraded(tomllib.loads(_decode(file.read(MAX_CONFIG_BYTES + 1)))))
        layers.append((str(path), tables))
    for setting in settings:
        with _errors_at(place := f"--set {setting:.80}"):
            key, options = readings(setting)
            tried = [merged(tables, option) for option in options]
            # A name such as 123 is valid TOML, but its key may take only text.
            tables = next((each for each in tried if not _fault(each).startswith(key)), tried[0])
        layers.append((place, tables))
    # One layer may complete another, as y does x, so only the whole has to be sound.
    if fault := _fault(tables):
        raise ConfigError(next((f"{place}: {fault}" for place, own in layers if _fault(own) == fault), fault))
    return tables


def config_from_tables(tables: Mapping[str, Any]) -> Config:
    """Check nested dictionaries shaped like the TOML file. Sensors inherit from `sensors.default`."""
    config = stored_config(tables)
    _note_stated(config, tables)
    return config


def stored_config(tables: Mapping[str, Any]) -> Config:
    """From `config_tables`, which lists every key, and so does not show which ones the user stated."""
    tables = upgraded(tables)
    if isinstance(sensors := tables.get("sensors"), dict):
        shared = sensors["default"] if isinstance(sensors.get("default"), dict) else {}
        shared = {key: value for key, value in shared.items() if key not in PLACE_KEYS}
        tables["sensors"] = {
            name: _without_unset(shared | own) if isinstance(own, dict) else own
            for name, own in sensors.items()
        }
    if isinstance(tables.get("motion"), dict):
        tables["motion"] = _without_unset(tables["motion"])
    _check(tables, inspect.type_info(Config), "")
    return _convert(tables, Config, "")


def upgraded(tables: Mapping[str, Any]) -> dict[str, Any]:
    """In journals and printed configs, version 1 wrote a key that was left unset with its default value."""
    tables = dict(tables)
    if tables.get("version") != 1:
        return tables
    tables["version"], motion, sensors = VERSION, tables.get("motion"), tables.get("sensors")
    if isinstance(motion, dict) and (motion.get("model"), motion.get("agility")) == (
        "auto",
        UNSET["agility"],
    ):
        tables["motion"] = motion | {"agility": None}
    for name, own in sensors.items() if isinstance(sensors, dict) else ():
        if isinstance(own, dict) and (own.get("learn", False), own.get("sigma_deg")) == (
            None,
            UNSET["sigma_deg"],
        ):
            tables["sensors"] = tables["sensors"] | {name: own | {"sigma_deg": None}}
    return tables


def _without_unset(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None or key not in UNSET}


def _note_stated(made: Any, given: Any) -> None:
    if isinstance(made, Section | dict) and isinstance(given, Mapping):
        if isinstance(made, Section):
            made.note_stated(given)
            made = made.values()
        for key, value in given.items():
            _note_stated(made[key], value)


def _find(source: ConfigName) -> Path:
    if os.path.exists(source) and not os.path.isdir(source):
        return Path(source)
    shipped = shipped_configs()
    if (name := str(source).removesuffix(".toml")) not in shipped:
        raise ConfigError(f"{source}: no such config file; the shipped ones are {', '.join(shipped)}")
    return shipped[name]


@contextmanager
def _errors_at(place: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ConfigError(f"{place}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{place}: not valid TOML: {error}") from None
    except ConfigError as error:
        raise ConfigError(f"{place}: {error}") from None
    except ValueError:
        raise ConfigError(f"{place}: a number is beyond the limit of {MAX_DIGITS} digits") from None


def _fault(tables: Mapping[str, Any]) -> str:
    try:
        config_from_tables(tables)
    except ConfigError as error:
        return str(error)
    return ""


def _decode(data: bytes) -> str:
    if len(data) > MAX_CONFIG_BYTES:
        raise ConfigError(f"larger than the limit for a config, {MAX_CONFIG_BYTES:,} bytes")
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    text = data.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")
    text = _OUTSIDE_STRINGS.sub(lambda found: found["string"] or " ", text)
    if "\ufffd" in text:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ConfigError(f"line {line} is not UTF-8; save the file as UTF-8")
    return text


def _check(value: Any, kind: inspect.Type, place: str) -> None:
    """Walk the tables first, because msgspec neither suggests a key nor names a dictionary's entry."""
    if isinstance(value, int) and abs(value) >= 10**MAX_DIGITS:
        raise ConfigError(f"{place}: the number is beyond the limit of {MAX_DIGITS} digits")
    options = kind.types if isinstance(kind, inspect.UnionType) else (kind,)
    for option in options:
        if isinstance(option, inspect.LiteralType) and isinstance(value, str) and value not in option.values:
            if not any(isinstance(other, inspect.StrType) for other in options):
                choices = ", ".join(repr(choice) for choice in option.values)
                raise ConfigError(f"{place}: {value!r} is not one of {choices}")
        elif isinstance(option, inspect.DictType) and isinstance(value, dict):
            for key, item in value.items():
                _check(item, option.value_type, f"{place}.{key}")
        elif isinstance(option, inspect.StructType) and isinstance(value, dict):
            _check_table(value, option, place)


def _check_table(table: dict[str, Any], kind: inspect.StructType, place: str) -> None:
    fields = {field.encode_name: field.type for field in kind.fields}
    for key, item in table.items():
        name = f"{place}.{key}".lstrip(".")
        if key not in fields:
            nearest = difflib.get_close_matches(key.lower(), fields, n=1, cutoff=0.5)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"the keys are {', '.join(fields)}"
            raise ConfigError(f"unknown key {name}; {hint}")
        _check(item, fields[key], name)
    _convert(table, kind.cls, place)


def _convert(table: dict[str, Any], kind: Any, place: str) -> Any:
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        cause, _, inner = str(error).partition(" - at `$")
        cause = re.sub(r" \| null", "", cause).replace("Expected", "expected")
        for word, plain in _TYPE_WORDS.items():
            cause = cause.replace(word, plain)
        raise ConfigError(f"{(place + inner.rstrip('`')).lstrip('.')}: {cause}") from None
