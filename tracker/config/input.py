"""Settings that describe a recording's layout."""

from tracker.config.section import Section


class Input(Section, frozen=True):
    """`[input]`."""

    columns: dict[str, str | list[str]] = {}  # noqa: RUF012
