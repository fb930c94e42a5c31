"""The one reader for recordings of bearings. `docs/reference/recordings.md` says what it accepts."""

import itertools
import logging
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from msgspec.structs import asdict, astuple
from msgspec.structs import replace as changed

from tracker.config import Config
from tracker.config.intake import changes_intake, corrected_time, disabled, on_common_clock
from tracker.errors import BearingError, InputError
from tracker.formats.read import sanity_checks
from tracker.formats.read.column_names import BEARINGS
from tracker.formats.read.columns import ColumnMap
from tracker.formats.read.content_checks import ContentChecks, Sample
from tracker.formats.read.fields import Fields
from tracker.formats.read.poses import ABSENT, apply_poses
from tracker.formats.read.readers import Source, open_source
from tracker.formats.read.row_mapper import RowMapper
from tracker.formats.read.skipped import Skipped
from tracker.messages import Bearing, Pose

log = logging.getLogger(__name__)

MAX_BEARINGS = 20_000_000  # 1.8 GB as columns, or 2.2 with elevations.
MAX_NAMES = 100_000  # More sensors or tracks than this suggests that the wrong column was taken.

# Rows are sorted by these columns in turn, so the order of a file's rows never changes a result.
_WHOLE = ("track", "sensor", "seq")
_REAL = ("bearing_deg", "sensor_x", "sensor_y", "lat", "lon", "sigma_deg", "heading_deg")
_RAISED = ("elevation_deg", "sensor_z")  # Only a file that has one of these pays for their columns.
_ORDER = ("time", *_WHOLE, *_REAL)
_BLOCK_ROWS = 1024  # Rows become columns, and columns rows, in blocks that stay in the processor's cache.
_TIMELESS = replace(BEARINGS, required=("bearing_deg",))

Labels = tuple[str, ...]


class Recording:
    """A file's bearings. Iterating gives them in time order. Each takes up to 108 bytes, in columns."""

    def __init__(
        self,
        file_name: str,
        rows: Iterable[tuple[int, Bearing | Pose] | tuple[int, Bearing | Pose, Labels]],
        skipped: Skipped,
        config: Config | None = None,
        *,
        has_times: bool = True,
    ) -> None:
        """Each row has its line number, and may have labels. Without times, every `time` is 0."""
        self.name = file_name
        self.skipped = skipped
        self.has_times = has_times
        self._names: dict[str, list[Any]] = {}
        self._offsets: dict[str, float] = {}  # Of the sensors whose `clock_offset_s` has been subtracted.
        self._columns = self._gather(self._taken_in(rows, config or Config()))
        self._order = (*_ORDER, *(field for field in _RAISED if field in self._columns))
        self._sort()
        if np.any(self._columns["bearing_deg"] == ABSENT):
            self._apply_poses(config or Config())
        if has_times:
            self._drop_repeats()
        self._drop_jumps()
        for field, names in self._names.items():
            used, ranks = np.unique(self._columns[field], return_inverse=True)
            self._names[field], self._columns[field] = [names[at] for at in used], ranks.astype(np.int32)
        for field in _REAL:
            if np.all(self._columns[field] == ABSENT):  # A field that the file lacks takes no room.
                self._columns[field] = np.broadcast_to(np.float64(ABSENT), len(self))

    def __len__(self) -> int:
        return len(self._columns["time"])

    def __repr__(self) -> str:
        return f"<Recording of {self.name}: {len(self):,} bearings, {self.skipped.counts.total():,} skipped>"

    def __iter__(self) -> Iterator[Bearing]:
        for start in range(0, len(self), _BLOCK_ROWS):
            yield from self._bearings(slice(start, start + _BLOCK_ROWS))

    @property
    def tracks(self) -> list[str]:
        return self._names["track"]

    def under(self, config: Config) -> "Recording":
        """As it would have been read with this config's clock offsets and disabled sensors."""
        sensors = {name: config.sensor(name) for name in self._names["sensor"]}
        if all(
            own.enabled and own.clock_offset_s == self._offsets.get(name, 0) for name, own in sensors.items()
        ):
            return self
        lines = self._columns["line"].tolist()
        rows = ((line, *labelled) for line, labelled in zip(lines, self.labelled(), strict=True))
        skipped = Skipped(self.name, row_word=self.skipped.row_word)
        recording = Recording(self.name, rows, skipped, config, has_times=self.has_times)
        if not recording:
            raise skipped.nothing_left("bearings")
        skipped.report()
        return recording

    def labelled(self) -> Iterator[tuple[Bearing, Labels]]:
        """Each bearing with the text of the columns that `read_recording` was asked to keep."""
        labels = self._names["labels"]
        return ((bearing, labels[at]) for bearing, at in zip(self, self._columns["labels"], strict=True))

    def refuse(self, bearing: Bearing, error: BearingError) -> None:
        """Count one of these bearings as skipped after all, under its line number."""
        times = self._columns["time"]
        same_time = slice(times.searchsorted(bearing.time), times.searchsorted(bearing.time, "right"))
        rows = zip(self._columns["line"][same_time].tolist(), self._bearings(same_time), strict=True)
        self.skipped.add(next((line for line, own in rows if own == bearing), 0), error)

    def _bearings(self, rows: slice) -> Iterator[Bearing]:
        fields = (field for field in Bearing.__struct_fields__ if field in self._columns)
        bearings = map(Bearing, *(self._values(field, rows) for field in fields))
        if not self._offsets:
            return bearings
        return (changed(each, subtracted_s=self._offsets.get(each.sensor, 0.0)) for each in bearings)

    def _taken_in(self, rows: Iterable[tuple[Any, ...]], config: Config) -> Iterator[tuple[Any, ...]]:
        """Without the rows of disabled sensors, and with the others on the common clock."""
        applies = changes_intake(config)
        for row in rows:
            if not (applies or getattr(row[1], "subtracted_s", False)):
                yield row
                continue
            line, item, *labels = row
            if not (sensor := config.sensor(item.sensor)).enabled:
                self.skipped.add(line, disabled(item.sensor))
                continue
            if self.has_times and sensor.clock_offset_s:
                self._offsets[item.sensor] = sensor.clock_offset_s
            if isinstance(item, Pose):
                item = changed(item, time=corrected_time(item.time, sensor.clock_offset_s))
            elif self.has_times:
                item = on_common_clock(item, config)
            yield line, item, *labels

    def _values(self, field: str, rows: slice) -> list[Any]:
        column = self._columns[field][rows]
        if field in self._names:
            return [self._names[field][rank] for rank in column.tolist()]
        values = column.astype(object)
        values[column < 0 if field == "seq" else column == ABSENT] = None
        return values.tolist()

    def _gather(self, rows: Iterable[tuple[Any, ...]]) -> dict[str, Any]:
        columns: dict[str, Any] = {field: array("d") for field in ("time", *_REAL)}
        numbers: dict[str, dict[Any, int]] = {"track": {}, "sensor": {}, "labels": {}}
        columns |= {field: array("i") for field in numbers} | {"seq": array("q"), "line": array("q")}
        rows, count = iter(rows), 0
        while block := list(itertools.islice(rows, _BLOCK_ROWS)):
            if count + len(block) > MAX_BEARINGS:
                raise InputError(f"{self.name} holds over {MAX_BEARINGS:,} bearings, the limit; split it")
            fields = _by_field(block)
            if "sensor_z" not in columns and any(fields[field].count(None) < len(block) for field in _RAISED):
                columns |= {field: array("d", [ABSENT]) * count for field in _RAISED}
            for field, column in columns.items():
                if (known := numbers.get(field)) is None:
                    absent = -1 if field == "seq" else ABSENT
                    column.fromlist([absent if value is None else value for value in fields[field]])
                    continue
                column.fromlist([known.setdefault(name, len(known)) for name in fields[field]])
                if len(known) > MAX_NAMES and field != "labels":
                    raise InputError(
                        f"{self.name} names over {MAX_NAMES:,} {field}s, the limit; is that the right column?"
                    )
            count += len(block)
        columns = {field: np.asarray(column) for field, column in columns.items()}
        for field, known in numbers.items():
            self._names[field] = sorted(known)
            ranks = np.argsort([known[name] for name in self._names[field]]).astype(np.int32)
            columns[field] = ranks[columns[field]]
        return columns

    def _keep(self, rows: Any) -> None:
        for field, column in self._columns.items():
            self._columns[field] = column[rows]

    def _sort(self) -> None:
        self._keep(np.lexsort([self._columns[field] for field in reversed((*self._order, "labels"))]))

    def _apply_poses(self, config: Config) -> None:
        usable = self._columns["bearing_deg"] != ABSENT
        timeless = BearingError("missing_field", "bearing_deg is missing or empty")
        if self.has_times:
            refusals = apply_poses(self._columns, self._names["sensor"], config)
        else:
            refusals = ((row, timeless) for row in np.flatnonzero(~usable).tolist())
        for row, error in refusals:
            usable[row] = False
            self.skipped.add(int(self._columns["line"][row]), error)
        self._keep(usable)
        self._sort()

    def _drop_repeats(self) -> None:
        """A row pasted twice is no new evidence."""
        repeats = np.arange(len(self)) > 0
        for field in (*self._order, "labels"):
            repeats[1:] &= self._columns[field][1:] == self._columns[field][:-1]
        lines = self._columns["line"]
        for row in np.flatnonzero(repeats):
            message = f"the same as {self.skipped.row_word} {lines[row - 1]}"
            self.skipped.add(int(lines[row]), BearingError("duplicate", message))
        self._keep(~repeats)

    def _drop_jumps(self) -> None:
        columns = self._columns
        jumps = np.zeros(len(self), dtype=bool)
        for first, second in (("sensor_x", "sensor_y"), ("lat", "lon")):
            placed = np.flatnonzero(columns[first] != ABSENT)
            pairs = columns["track"][placed].astype(np.int64) * MAX_NAMES + columns["sensor"][placed]
            order = np.argsort(pairs, kind="stable")
            for rows in np.split(placed[order], np.flatnonzero(np.diff(pairs[order])) + 1):
                if len(rows) > 2:
                    places = np.column_stack([columns[first][rows], columns[second][rows]])
                    jumps[rows] = sanity_checks.sensor_jumps(columns["time"][rows], places, first == "lat")
        for row in np.flatnonzero(jumps):
            (bearing,) = self._bearings(slice(row, row + 1))
            place = (
                (bearing.sensor_x, bearing.sensor_y) if bearing.lat is None else (bearing.lat, bearing.lon)
            )
            message = (
                f"sensor {bearing.sensor!r} is at {place[0]:.9g}, {place[1]:.9g}, "
                f"over {sanity_checks.JUMP_M / 1000:,.0f} km from its other rows"
            )
            self.skipped.add(int(columns["line"][row]), BearingError("sensor_jump", message))
        self._keep(~jumps)

    def _warnings(self, column_map: ColumnMap, *, angles: bool) -> Iterator[str]:
        for field in ("track", "sensor"):
            yield from sanity_checks.check_names(field, self._names[field])
        if angles:
            yield from sanity_checks.check_angles(self._columns["bearing_deg"])
        placed = self._columns["sensor_x"] != ABSENT
        yield from sanity_checks.check_metres(
            self.name, column_map, self._columns["sensor_x"][placed], self._columns["sensor_y"][placed]
        )


def _by_field(rows: list[tuple[Any, ...]]) -> dict[str, Sequence[Any]]:
    """A pose counts as a bearing whose angle is absent."""
    items = (row[1] for row in rows)
    bearings = (
        Bearing(bearing_deg=ABSENT, **asdict(item)) if isinstance(item, Pose) else item for item in items
    )
    values = zip(*map(astuple, bearings), strict=True)
    own = {"line": [row[0] for row in rows], "labels": [row[2] if len(row) > 2 else () for row in rows]}
    return {**dict(zip(Bearing.__struct_fields__, values, strict=True)), **own}


def read_recording(
    path: Source,
    config: Config | None = None,
    *,
    strict: bool = False,
    need_times: bool = True,
    keep: Sequence[str] = (),
) -> Recording:
    """Read CSV, TSV, JSON Lines, a workbook or a KrakenSDR log, gzipped or not; "-" is standard input.

    Unusable rows are counted in `recording.skipped`; call its `report()` when done. Raises `InputError`
    for a file that is unreadable, ambiguous or without a usable row, and with `strict` for any such row.
    `keep` names columns whose text `recording.labelled()` gives beside each bearing.
    """
    config = config or Config()
    with open_source(path, config.input.encoding) as file:
        skipped, sample = Skipped(file.name, strict=strict, row_word=file.row_word), Sample()
        fields = Fields.of_file(file, BEARINGS if need_times else _TIMELESS, config, skipped, keep)
        column_map, names = fields.column_map, fields.table.names
        _log_guesses(file.name, column_map)
        mapper = RowMapper(config, column_map)
        rows = _rows(fields, mapper, skipped, sample)
        recording = Recording(file.name, rows, skipped, config, has_times="time" in column_map.fields)
        warnings = [*column_map.warnings, *sanity_checks.check_columns(names, column_map)]
    if recording:
        warnings += recording._warnings(column_map, angles=not mapper.conventions.unit)
        warnings += ContentChecks(sample, column_map, names).warnings()
    for warning in warnings:
        log.warning("Warning: %s: %s", file.name, warning)
    if not recording:
        raise skipped.nothing_left("bearings")
    return recording


def _rows(
    fields: Fields, mapper: RowMapper, skipped: Skipped, sample: Sample
) -> Iterator[tuple[int, Bearing | Pose, Labels]]:
    kept, has_times = fields.column_map.kept, "time" in fields.column_map.fields
    for line, cells, values in fields.rows(skipped):
        try:
            item = mapper.read(values if has_times else values | {"time": 0.0})
            labels = fields.texts(line, "group", cells, kept) if kept else ()
        except BearingError as error:
            skipped.add(line, error)
        else:
            if isinstance(item, Bearing):
                sample.add(item, cells)
            yield line, item, labels


def _log_guesses(file_name: str, column_map: ColumnMap) -> None:
    if guessed := column_map.guesses():
        log.info("%s: reading %s", file_name, ", ".join(guessed))
