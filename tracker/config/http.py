"""Settings of the dashboard. `docs/reference/http.md` explains each key."""

import os
import re
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta

from tracker.config.section import Positive, Section
from tracker.errors import ConfigError

TOKEN_VARIABLE = "TRACKER_HTTP_TOKEN"
_HOST_AND_PORT = r"([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?"


class Http(Section, frozen=True):
    """`[http]`. The token itself is never a key, so configs and journals can be shared."""

    token_file: str | None = None
    allowed_hosts: tuple[str, ...] = ()
    history: Annotated[int, Meta(ge=2, le=50_000)] = 2000
    tracks: Annotated[int, Meta(ge=1, le=50_000)] = 2000
    streams: Annotated[int, Meta(ge=1, le=10_000)] = 64
    stale_s: Positive = 10.0
    tiles: str | None = None
    attribution: str | None = None

    def __post_init__(self) -> None:
        if self.tiles is not None and "://" in self.tiles:
            _check_tile_url(self.tiles)

    def token(self) -> str | None:
        """The token from the environment, or else from `token_file`. An empty one is an error."""
        text = os.environ.get(TOKEN_VARIABLE)
        place = TOKEN_VARIABLE
        if text is None and self.token_file is not None:
            place = f"http.token_file: {self.token_file}"
            try:
                text = Path(self.token_file).expanduser().read_text(encoding="utf-8-sig")
            except OSError as error:
                raise ConfigError(f"{place}: {error.strerror}") from None
            except UnicodeDecodeError:
                raise ConfigError(f"{place}: not UTF-8 text") from None
        if text is not None and not text.strip():
            raise ConfigError(f"{place}: the token is empty")
        return None if text is None else text.strip()


def _check_tile_url(url: str) -> None:
    """The message leaves the URL out, since it may hold a key."""
    example = "as in https://tiles.example/{z}/{x}/{y}.png"
    names = set(re.findall(r"{([^{}]*)}", url))
    if not ({"z", "x"} <= names and names & {"y", "-y"}):
        raise ValueError(f"tiles: a URL needs {{z}}, {{x}} and {{y}}, {example}")
    if unknown := names - {"z", "x", "y", "-y", "s", "r"}:
        raise ValueError(f"tiles: put a value in place of {{{min(unknown)}}}")
    parts = urlsplit(url.replace("{s}", "a"))
    if parts.scheme not in ("http", "https") or not re.fullmatch(_HOST_AND_PORT, parts.netloc):
        raise ValueError(f"tiles: a URL needs http or https and a host, with no user or password, {example}")
