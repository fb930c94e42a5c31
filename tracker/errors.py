"""Errors that a user can mend. Each message names the place and the cause."""

import json
import re
import shlex
from collections.abc import Sequence
from typing import Any


def set_option(key: str | Sequence[str], value: Any) -> str:
    """The `--set` that a user can paste into a shell. Every message that names a setting shows one.

    `key` is dotted, or a sequence if a part is the user's own name: `("sensors", name, "lat")`. For a value
    that only the user knows, pass a word in capitals, such as "DEGREES".
    """
    parts = key.split(".") if isinstance(key, str) else key
    dotted = ".".join(part if re.fullmatch(r"[\w-]+", part) else _toml(part) for part in parts)
    is_plain = isinstance(value, str) and re.fullmatch(r"(?!true$|false$|inf$|nan$)[^\W\d][\w./:-]*", value)
    return "--set " + shlex.quote(f"{dotted}={value if is_plain else _toml(value)}")


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


class InputError(ValueError):
    """Bad usage, config or input file. The command exits with status 2."""


class ConfigError(InputError):
    """A config that cannot be used; the message names the key."""


class BearingError(InputError):
    """One bearing that cannot be used. `cause` is a short fixed word, fit for a counter's label."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class RunError(RuntimeError):
    """A failure while running, such as a port in use or a full disk. The command exits with status 1."""
