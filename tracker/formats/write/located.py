"""Writers for the fixes of `tracker locate`, whose spreadsheet has columns for the group and the mode."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from tracker.formats.write.columns import COLUMNS, TABLE, Column
from tracker.formats.write.protocol import PathLike, Writer
from tracker.formats.write.spreadsheet import CSV, csv_line, csv_row
from tracker.formats.write.writers import output_format
from tracker.messages import Mode

GROUP_PREFIX = "group_"
MODE_COLUMNS = tuple(f"mode_{name}" for name in Mode.__struct_fields__)
_MODE_AT = COLUMNS.index("lon") + 1


def open_fix_writer(path: PathLike | None, labels: Sequence[str]) -> AbstractContextManager[Writer]:
    """`labels` are the keys of every fix's `group`."""
    if (kind := output_format(path)) is CSV:
        table = fix_table(labels)
        header = csv_line([column.name for column in table])
        kind = replace(CSV, line=lambda fix: csv_line(csv_row(fix, table)), header=header)
    return kind.open(path, append=False)


def fix_table(labels: Sequence[str]) -> list[Column]:
    """The usual columns, with the group after the track and the mode after the position."""

    def of_group(label: str) -> Column:
        return Column(GROUP_PREFIX + label, lambda fix: (fix.group or {}).get(label), str)

    def of_mode(name: str) -> Column:
        return Column(name, lambda fix: getattr(fix.mode, name.removeprefix("mode_"), None))

    modes = map(of_mode, MODE_COLUMNS)
    return [TABLE[0], *map(of_group, labels), *TABLE[1:_MODE_AT], *modes, *TABLE[_MODE_AT:]]
