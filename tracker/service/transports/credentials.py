"""Secrets from the environment or a file, and TLS."""

import os
import ssl
from functools import partial
from pathlib import Path
from typing import NoReturn

from tracker.config.service import Secured
from tracker.errors import ConfigError, set_option
from tracker.service.transports.urls import Url


def read_secret(variable: str, key: str, file: str | None) -> str | None:
    """The environment variable, or else the contents of the file that the config's `key` names."""
    if os.environ.get(variable):
        return os.environ[variable]
    if file is None:
        return None
    try:
        return Path(file).expanduser().read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ConfigError(f"{key}: {file}: {error.strerror}; {_another(key)}") from None
    except UnicodeDecodeError:
        raise ConfigError(f"{key}: {file}: not UTF-8 text; {_another(key)}") from None


def login(url: Url, settings: Secured, table: str, prefix: str) -> tuple[str | None, str | None]:
    """The user name and password: from the URL, `PREFIX_USERNAME` and `PREFIX_PASSWORD`, or the config."""
    return (
        url.username or os.environ.get(f"{prefix}_USERNAME") or settings.username,
        url.password or read_secret(f"{prefix}_PASSWORD", f"{table}.password_file", settings.password_file),
    )


def tls_context(settings: Secured, table: str) -> ssl.SSLContext:
    """A context that checks the server's certificate and name, against the system's roots by default."""
    place, keys = f"{table}.ca_file: {settings.ca_file}", [f"{table}.ca_file"]
    try:
        context = ssl.create_default_context(cafile=_expanded(settings.ca_file))
        if settings.cert_file:
            place = f"{table}.cert_file and key_file: {settings.cert_file}"
            keys = [f"{table}.cert_file", f"{table}.key_file"]
            key_file = settings.key_file or settings.cert_file
            refusal = partial(_refuse_passphrase, f"{table}.key_file: {key_file}")
            context.load_cert_chain(os.path.expanduser(settings.cert_file), _expanded(key_file), refusal)
    except OSError as error:
        raise ConfigError(f"{place}: {error.strerror}; {_another(*keys)}") from None
    return context


def _refuse_passphrase(place: str) -> NoReturn:
    """OpenSSL asks this for an encrypted key's passphrase, and would otherwise wait at a prompt."""
    raise ConfigError(
        f"{place}: the key has a passphrase; copy it without one: openssl pkey -in KEY -out COPY"
    )


def _another(*keys: str) -> str:
    return "name another with " + " ".join(set_option(key, "FILE") for key in keys)


def _expanded(path: str | None) -> str | None:
    return path and os.path.expanduser(path)
