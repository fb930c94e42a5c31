"""Writers for the fixes of `tracker locate`, whose spreadsheet has columns for the group and the mode."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from msgspec.structs import astuple

from tracker.formats.write.protocol import PathLike, Writer
from tracker.formats.write.spreadsheet import COLUMNS, CSV, as_text, csv_line, csv_row
from tracker.formats.write.writers import output_format
from tracker.messages import Estimate, Mode

GROUP_PREFIX = "group_"
MODE_COLUMNS = tuple(f"mode_{name}" for name in Mode.__struct_fields__)
_MODE_AT = COLUMNS.index("lon") + 1


def open_fix_writer(path: PathLike | None, labels: Sequence[str]) -> AbstractContextManager[Writer]:
    """`labels` are the keys of every fix's `group`."""

    def line(fix: Estimate) -> bytes:
        assert fix.group is not None and fix.mode is not None
        row, texts = csv_row(fix), [as_text(fix.group[label]) for label in labels]
        return csv_line([row[0], *texts, *row[1:_MODE_AT], *astuple(fix.mode), *row[_MODE_AT:]])

    if (kind := output_format(path)) is CSV:
        named = [GROUP_PREFIX + label for label in labels]
        header = [COLUMNS[0], *named, *COLUMNS[1:_MODE_AT], *MODE_COLUMNS, *COLUMNS[_MODE_AT:]]
        kind = replace(CSV, line=line, header=csv_line(header))
    return kind.open(path, append=False)
