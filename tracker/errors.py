"""Errors that a user can mend. Each message names the place and the cause."""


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
