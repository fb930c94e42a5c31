"""The one reader for recordings of bearings. `docs/recordings.md` says what it accepts."""

import itertools
import logging
import math
import os
from array import array
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from tracker.config import Config
from tracker.errors import BearingError, InputError
from tracker.formats.read import sanity_checks
from tracker.formats.read.columns import BEARINGS, ColumnMap
from tracker.formats.read.conventions import Conventions
from tracker.formats.read.fields import Fields
from tracker.formats.read.input_file import open_input
from tracker.formats.read.skipped import Skipped
from tracker.formats.read.table import column_key
from tracker.messages import Bearing, bearing_from_fields

log = logging.getLogger(__name__)

MAX_BEARINGS = 20_000_000  # 1.8 GB as columns.
MAX_NAMES = 100_000  # More sensors or tracks than this suggests that the wrong column was taken.

# Rows are sorted by these columns in turn, so the order of a file's rows never changes a result.
_WHOLE = ("track", "sensor", "seq")
_REAL = ("bearing_deg", "sensor_x", "sensor_y", "lat", "lon", "sigma_deg", "heading_deg")
_ORDER = ("time", *_WHOLE, *_REAL)
_ABSENT = math.inf


class Recording:
    """A file's bearings. Iterating gives them in time order; they are held as columns, 88 bytes each."""

    def __init__(self, file_name: str, rows: Iterator[tuple[int, Bearing]], skipped: Skipped) -> None:
        self.name = file_name
        self.skipped = skipped
        self._names: dict[str, list[str]] = {}
        self._columns = self._gather(rows)
        self._keep(np.lexsort([self._columns[field] for field in reversed(_ORDER)]))
        self._drop_repeats()
        self._drop_jumps()

    def __len__(self) -> int:
        return len(self._columns["time"])

    def __iter__(self) -> Iterator[Bearing]:
        for start in range(0, len(self), 4096):
            yield from self._bearings(slice(start, start + 4096))

    @property
    def tracks(self) -> list[str]:
        return self._names["track"]

    def refuse(self, bearing: Bearing, error: BearingError) -> None:
        """Count one of these bearings as skipped after all, under its line number."""
        times = self._columns["time"]
        same_time = slice(times.searchsorted(bearing.time), times.searchsorted(bearing.time, "right"))
        rows = zip(self._columns["line"][same_time].tolist(), self._bearings(same_time), strict=True)
        self.skipped.add(next((line for line, own in rows if own == bearing), 0), error)

    def _bearings(self, rows: slice) -> Iterator[Bearing]:
        tracks, sensors = self._names["track"], self._names["sensor"]
        columns = [self._columns[field][rows].tolist() for field in _ORDER]
        for time, track, sensor, seq, bearing_deg, *others in zip(*columns, strict=True):
            x, y, lat, lon, sigma, heading = (None if value == _ABSENT else value for value in others)
            counter = None if seq < 0 else seq
            yield Bearing(
                time, bearing_deg, sensors[sensor], x, y, lat, lon, sigma, heading, tracks[track], counter
            )

    def _gather(self, rows: Iterator[tuple[int, Bearing]]) -> dict[str, Any]:
        columns: dict[str, Any] = {field: array("d") for field in ("time", *_REAL)}
        columns |= {"track": array("i"), "sensor": array("i"), "seq": array("q"), "line": array("q")}
        numbers: dict[str, dict[str, int]] = {"track": {}, "sensor": {}}
        for count, (line, bearing) in enumerate(rows):
            if count == MAX_BEARINGS:
                raise InputError(f"{self.name} holds over {MAX_BEARINGS:,} bearings, the limit; split it")
            for field in ("time", *_REAL):
                value = getattr(bearing, field)
                columns[field].append(_ABSENT if value is None else value)
            for field, known in numbers.items():
                columns[field].append(known.setdefault(getattr(bearing, field), len(known)))
                if len(known) > MAX_NAMES:
                    raise InputError(
                        f"{self.name} names over {MAX_NAMES:,} {field}s, the limit; is that the right column?"
                    )
            columns["seq"].append(-1 if bearing.seq is None else bearing.seq)
            columns["line"].append(line)
        columns = {field: np.asarray(column) for field, column in columns.items()}
        for field, known in numbers.items():
            self._names[field] = sorted(known)
            ranks = np.argsort([known[name] for name in self._names[field]]).astype(np.int32)
            columns[field] = ranks[columns[field]]
        return columns

    def _keep(self, rows: Any) -> None:
        for field, column in self._columns.items():
            self._columns[field] = column[rows]

    def _drop_repeats(self) -> None:
        """A row pasted twice is no new evidence."""
        repeats = np.arange(len(self)) > 0
        for field in _ORDER:
            repeats[1:] &= self._columns[field][1:] == self._columns[field][:-1]
        lines = self._columns["line"]
        for row in np.flatnonzero(repeats):
            self.skipped.add(int(lines[row]), BearingError("duplicate", f"the same as line {lines[row - 1]}"))
        self._keep(~repeats)

    def _drop_jumps(self) -> None:
        columns = self._columns
        jumps = np.zeros(len(self), dtype=bool)
        for first, second in (("sensor_x", "sensor_y"), ("lat", "lon")):
            placed = np.flatnonzero(columns[first] != _ABSENT)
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
        for field, names in self._names.items():
            yield from sanity_checks.check_names(field, names)
        if angles:
            yield from sanity_checks.check_angles(self._columns["bearing_deg"])
        placed = self._columns["sensor_x"] != _ABSENT
        yield from sanity_checks.check_metres(
            column_map, self._columns["sensor_x"][placed], self._columns["sensor_y"][placed]
        )


def read_recording(
    path: str | os.PathLike[str], config: Config | None = None, *, strict: bool = False
) -> Recording:
    """Read CSV, TSV, JSON Lines or a KrakenSDR log, gzipped or not; "-" is standard input.

    Unusable rows are counted in `recording.skipped`; call its `report()` when done. Raises `InputError`
    for a file that is unreadable, ambiguous or without a usable row, and with `strict` for any such row.
    """
    config = config or Config()
    with open_input(path, config.input.encoding) as file:
        skipped = Skipped(file.name, strict=strict)
        fields = Fields(file, BEARINGS, config.input, skipped)
        _log_guesses(file.name, fields.column_map)
        conventions = Conventions(config.input, fields.column_map)
        recording = Recording(file.name, _checked(fields, conventions, config, skipped), skipped)
        if not recording:
            raise skipped.nothing_left("bearings")
        for warning in itertools.chain(
            sanity_checks.check_columns(fields.table, fields.column_map),
            recording._warnings(fields.column_map, angles=not conventions.unit),
        ):
            log.warning("Warning: %s: %s", file.name, warning)
    return recording


def _checked(
    fields: Fields, conventions: Conventions, config: Config, skipped: Skipped
) -> Iterator[tuple[int, Bearing]]:
    for line, values in fields:
        try:
            conventions.apply(values)
            bearing = bearing_from_fields(values)
            if bearing.lat == 0 and bearing.lon == 0:
                bearing = _without_fix(bearing, config)
        except BearingError as error:
            skipped.add(line, error)
        else:
            yield line, bearing


def _without_fix(bearing: Bearing, config: Config) -> Bearing:
    sensor = config.sensor(bearing.sensor)
    if sensor.lat is None and sensor.x is None:
        name = bearing.sensor
        key = name if name.isascii() and name.isalnum() else msgspec.json.encode(name).decode()
        raise BearingError(
            "no_fix",
            f"station {name!r} had no GPS fix (its position is 0, 0); if it stood still, place it in the "
            f"config with lat = ... and lon = ... under [sensors.{key}]",
        )
    return msgspec.structs.replace(bearing, lat=None, lon=None)


def _log_guesses(file_name: str, column_map: ColumnMap) -> None:
    guessed = [
        f"{field} from {column_map.column_name(field)!r}"
        for field in column_map.fields
        if field not in column_map.stated and column_key(column_map.column_name(field)) != column_key(field)
    ]
    if guessed:
        log.info("%s: reading %s", file_name, ", ".join(guessed))
