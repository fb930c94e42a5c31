"""Which column holds which field: the config's word first, then the columns' names and their content."""

import difflib
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Any

from tracker.config.input import Input
from tracker.config.tracking import Sensor
from tracker.errors import BearingError, InputError, set_option
from tracker.formats.read.cells import QUADRANT, is_missing, name_from, plain_text
from tracker.formats.read.column_names import ANGLE_UNITS, CALENDAR, DATES, SENSORS, SITES, TIME_UNITS, Schema
from tracker.formats.read.skipped import Skipped
from tracker.formats.read.table import MAX_COLUMNS, MAX_TITLE_LINES, Table, column_key
from tracker.formats.read.times import is_calendar, is_clock, is_spreadsheet_pair
from tracker.messages import shown

_JUDGED_CELLS = 100_000  # Thousands of rows, which take a few hundredths of a second.
_ENDS_AS_BEARING = r".+(bearing|azimuth)(deg)?"
_PLACES = {
    ("lat", "lon"): ("latitude|lat", "longitude|long|lon|lng"),
    ("sensor_x", "sensor_y"): ("easting|x", "northing|y"),
}


class ColumnMap:
    """One table's columns. `fields` maps a field to its column numbers; a time or a track may have several.

    `thresholds` holds the column of each key of `input.at_least`, and `kept` those of `keep`. `sensors` are
    the config's, for a file. `by_sensor` holds the bearing's column for each sensor, if each has its own.
    `warnings` tells of choices that the user should check.
    """

    def __init__(
        self,
        table: Table,
        schema: Schema,
        settings: Input,
        skipped: Skipped,
        *,
        sensors: Mapping[str, Sensor] | None = None,
        keep: Sequence[str] = (),
    ) -> None:
        self._table = table
        self.stated = stated = settings.columns.stated()
        self.keys = [column_key(name) for name in table.names]
        self.warnings: list[str] = []
        self.units_line: int | None = None
        self._units: list[str] = []
        self._samples = self._sample()
        if not self._samples:
            for line, error in table.rows():
                if isinstance(error, BearingError):
                    skipped.add(line, error)
            if skipped.counts or not table.names:
                raise skipped.nothing_left(f"rows under {self.listed()}" if table.names else "rows")
        self.thresholds = {name: self._stated("input.at_least", name) for name in settings.at_least}
        self.kept = [self._stated("the groups", name) for name in keep]
        self.fields = {
            field: [self._stated(f"input.columns.{field}", name) for name in names]
            for field, names in stated.items()
            if names
        }
        known = {name: own for name, own in (sensors or {}).items() if name != "default"}
        placed = {name for name, own in (sensors or {}).items() if own.x is not None or own.lat is not None}
        self.by_sensor: dict[str, int] = {}
        if isinstance(by_sensor := settings.columns.bearing_deg, dict):
            named = (name for name, column in by_sensor.items() if column != "")
            self.by_sensor = dict(zip(named, self.fields.get("bearing_deg", ()), strict=True))
        elif "bearing_deg" in schema.names and not {"bearing_deg", "sensor"} & stated.keys():
            self.by_sensor = self._named_as_sensors(known, schema.names["bearing_deg"])
        settled = set(stated)
        if self.by_sensor:
            self.fields["bearing_deg"] = list(self.by_sensor.values())
            settled |= {"bearing_deg", "sensor"}
            if placed >= self.by_sensor.keys():  # One position for the whole row is then the target's.
                settled.update(*_PLACES)
        for field, names in schema.names.items():
            if field not in settled and (columns := self._usual(field, names)):
                self.fields[field] = columns
        if "time" in self.fields and "time" not in stated:
            self._prefer_calendar(schema.names["time"])
        if "sensor" in schema.names and "sensor" not in settled:
            self._match_sensors(set(known), schema.names["sensor"])
        has_place = placed or not {*settled, *self.fields}.isdisjoint(("lat", "sensor_x"))
        if "sensor_x" in schema.names and sensors is not None and not has_place:
            self._find_place()
        if schema.plane:
            self._keep_one_frame(*schema.plane, prefer_plane=settings.crs is not None)
        for field in schema.required:
            if field not in self.fields:
                locate = "; `tracker locate` needs no times" * (
                    field == "time" and "bearing_deg" in self.fields
                )
                raise InputError(
                    f"{table.file_name}: no column for {field} among {self.listed()}; name it with "
                    f"{set_option(f'input.columns.{field}', 'NAME')}, or by number if it has no "
                    f"header{locate}"
                )

    def listed(self) -> str:
        names = self._table.names
        listed = ", ".join(repr(name[:40]) for name in names[:30]) + ", ..." * (len(names) > 30)
        if len(names) == MAX_COLUMNS:
            return f"{listed} (the limit is {MAX_COLUMNS:,} columns)"
        return listed + f" (a header must be within the first {MAX_TITLE_LINES} lines)" * self._table.headless

    def column_name(self, field: str) -> str:
        return " + ".join(self._table.names[column] for column in self.fields.get(field, ()))

    def guesses(self) -> list[str]:
        """Each field that was found under another name than its own, in words."""
        return [
            f"{field} from {self.column_name(field)!r}"
            for field in self.fields
            if field not in self.stated and column_key(self.column_name(field)) != column_key(field)
        ]

    def option(self, field: str, *columns: int) -> str:
        """The `--set` that gives a field these columns, or leaves it out if there are none."""
        names = self._table.names
        chosen = [names[at] if names[at] and names.count(names[at]) == 1 else at + 1 for at in columns]
        return set_option(f"input.columns.{field}", chosen if len(chosen) > 1 else next(iter(chosen), ""))

    def unused(self, pattern: str = "(?s).*") -> list[int]:
        """The columns that hold values and no field, and whose key matches the pattern."""
        used = {column for columns in self.fields.values() for column in columns}
        return [
            column
            for column, key in enumerate(self.keys)
            if column not in used and column in self._samples and re.fullmatch(pattern, key)
        ]

    def values(self, column: int) -> list[str]:
        """The text of a column's filled cells, in the first rows."""
        cells = (row[column] for row in self._first_rows if column < len(row))
        return [text_of(cell) for cell in cells if not is_missing(cell)]

    def unit(self, field: str) -> str | None:
        """The unit that the field's column states, in its name or in a row of units below it."""
        columns = self.fields.get(field, [])
        if field == "time" and len(columns) > 1:
            return None
        units, found = TIME_UNITS if field == "time" else ANGLE_UNITS, set()
        for column in columns:
            below = self._units[column] if column < len(self._units) else ""
            found.add(units.get(below) or units.get(column_key("".join(self._words(column)[-1:]))))
        if len({unit or "degrees" for unit in found}) > 1:
            raise InputError(f"{self._table.file_name}: {self.column_name(field)!r} are not in one unit")
        return next(filter(None, found), None)

    def _words(self, column: int) -> list[str]:
        return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self._table.names[column]).lower())

    @cached_property
    def _first_rows(self) -> list[list[Any]]:
        rows = (row for line, row in self._table.rows() if isinstance(row, list) and line != self.units_line)
        return list(itertools.islice(rows, _JUDGED_CELLS // len(self.keys)))

    def _sample(self) -> dict[int, Any]:
        """The first value in each column that has one. Notes a row of units on the way."""
        samples: dict[int, Any] = {}
        empty = list(range(len(self.keys)))
        rows = ((line, cells) for line, cells in self._table.rows() if isinstance(cells, list))
        for index, (line, cells) in enumerate(rows):
            if index == 0 and self._table.delimiter and _is_wordy(cells):
                self.units_line, self._units = line, [column_key(cell) for cell in cells]
                continue
            samples |= {at: cells[at] for at in empty if at < len(cells) and not is_missing(cells[at])}
            if not (empty := [column for column in empty if column not in samples]):
                break
        return samples

    def _stated(self, key: str, name: str | int) -> int:
        if isinstance(name, int):
            found = [name - 1] if name <= len(self.keys) else []
        else:
            found = [at for at, own in enumerate(self._table.names) if own == name]
            found = found or [at for at, own in enumerate(self.keys) if own == column_key(name)]
        if not found:
            nearest = difflib.get_close_matches(str(name), self._table.names, n=1)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"the columns are {self.listed()}"
            raise InputError(f"{self._table.file_name}: {key}: no column {name!r}; {hint}")
        if len(found) > 1 and not key.startswith("input.columns"):
            raise InputError(f"{self._table.file_name}: {key}: several columns are named {name!r}")
        return self._only(key.rpartition(".")[2], found)

    def _usual(self, field: str, names: Sequence[str]) -> list[int]:
        used = {column for columns in self.fields.values() for column in columns}
        free = [at for at, key in enumerate(self.keys) if key in names and at not in used]
        ranked = sorted(free, key=lambda column: names.index(self.keys[column]))
        filled = [column for column in ranked if column in self._samples]
        if field == "bearing_deg":
            exact = [column for column in filled if self.keys[column] in ("bearingdeg", "truebearing")]
            filled = exact or filled or self.unused(_ENDS_AS_BEARING)
        else:
            filled = [column for column in filled if self.keys[column] == self.keys[filled[0]]]
        best = [self._only(field, filled)] if filled else []
        if field == "time":
            best = self._whole_time(best)
        return best or ranked[:1]

    def _whole_time(self, time: list[int]) -> list[int]:
        """Add the date to a time of day, and the milliseconds that some loggers keep apart."""
        dates = self.unused("|".join(DATES))[:1]
        calendar = list(itertools.takewhile(bool, (self.unused(f"{part}s?") for part in CALENDAR)))
        sample = text_of(self._samples[time[0]]) if time else ""
        if len(calendar) >= 3:
            if not time or self.keys[time[0]] == "seconds":
                return [columns[0] for columns in calendar]
            dates = [columns[0] for columns in calendar[:3]]
        if not time:
            return dates
        fraction = self.unused(f"({self.keys[time[0]]})?(milliseconds?|millis|msec)")[:1] * (":" in sample)
        if is_clock(sample) or re.fullmatch(r"[0-2]?\d[0-5]\d([0-5]\d)?", sample):
            return dates + time + fraction
        day = text_of(self._samples[dates[0]]) if len(dates) == 1 else ""
        if is_spreadsheet_pair(day, sample):
            return dates + time
        return time + fraction

    def _prefer_calendar(self, names: Sequence[str]) -> None:
        """Of two times, take the one with a date. Tell of any other that might be meant."""
        chosen = self.fields["time"]
        others = [
            at for at in self.unused() if is_calendar(text_of(self._samples[at]), self.keys[at] in names)
        ]
        named = [at for at in others if self.keys[at] in names]
        dated = any(is_calendar(text_of(self._samples.get(at)), True) for at in chosen)
        dated = dated or any(self.keys[at] in (*DATES, "year") for at in chosen)
        if not (rivals := named if dated else named or others):
            return
        rival = min(rivals, key=lambda at: not re.search("utc|gmt", self.keys[at]))
        own, its = self.values(chosen[-1]), self.values(rival)
        # A calendar time with gaps, or one that is much coarser, would lose bearings or merge their times.
        if not dated and named and len(its) >= 0.9 * len(own) and 2 * len(set(its)) > len(set(own)):
            del self.fields["time"]
            self.fields["time"] = self._whole_time([rival])
            self.warnings.append(
                f"the time is read from {self.column_name('time')!r}, which has dates; to use "
                f"{self._table.names[chosen[0]]!r}, give {self.option('time', *chosen)}"
            )
        elif own != its:
            self.warnings.append(
                f"the time is read from {self.column_name('time')!r}, but {self._table.names[rival]!r} holds "
                f"times too; choose with {self.option('time', *chosen)} or {self.option('time', rival)}"
            )

    def _match_sensors(self, known: set[str], names: Sequence[str]) -> None:
        """A column that holds the config's sensors beats one that only has a sensor's name."""

        def matches(column: int) -> int:
            return len(known.intersection(self.values(column)))

        def is_mostly_known(column: int) -> bool:
            values = self.values(column)
            return matches(column) >= min(len(known), 2) and len(set(values)) <= 4 * matches(column)

        if not known:
            return
        own = max(map(matches, self.fields.get("sensor", ())), default=0)
        better = [at for at in self.unused() if matches(at) > 2 * own and is_mostly_known(at)]
        if better := [at for at in better if matches(at) == max(map(matches, better))]:
            better = [at for at in better if self.keys[at] in names] or better
            distinct = {tuple(self.values(at)): at for at in reversed(better)}
            self.fields["sensor"] = [self._only("sensor", sorted(distinct.values()))]

    def _named_as_sensors(self, known: Mapping[str, Sensor], names: Sequence[str]) -> dict[str, int]:
        """Columns that have the sensors' names, unless another holds the bearings or those names."""
        unit = f"({'|'.join(ANGLE_UNITS)})?"
        found = {name: self.unused(re.escape(column_key(name)) + unit) for name in known}
        own = {column for columns in found.values() for column in columns}
        for column in set(self.unused()) - own if own else ():
            is_bearing = self.keys[column] in names or re.fullmatch(_ENDS_AS_BEARING, self.keys[column])
            if is_bearing or (
                text_of(self._samples[column]) in known and len(set(self.values(column))) <= len(known)
            ):
                return {}
        return {
            name: self._only(f"bearing_deg.{name}", columns) for name, columns in found.items() if columns
        }

    def _find_place(self) -> None:
        """Take the one pair of coordinates that is named for a sensor. Any other may be the target's."""
        pairs, sites = list(self._coordinate_pairs()), {*SITES.split(), *SENSORS.split()}
        owned = [pair for owner, pair in pairs if not sites.isdisjoint(owner)]
        owned = [pair for pair in owned if "lat" in pair] or owned
        if len(owned) == 1:
            self.fields |= {field: [column] for field, column in owned[0].items()}
        elif pairs:
            options = (" ".join(self.option(*each) for each in pair.items()) for _, pair in pairs[:3])
            self.warnings.append(f"no column is read as the sensor's position; give {', or '.join(options)}")

    def _coordinate_pairs(self) -> Iterator[tuple[list[str], dict[str, int]]]:
        """Columns whose names differ only in the axis, such as gpsLat and gpsLon, with the names' words."""
        for fields, (first, second) in _PLACES.items():
            for column in self.unused():
                if parts := re.fullmatch(f"(.*)(?:{first})(.*)", self.keys[column]):
                    for other in self.unused(f"{re.escape(parts[1])}({second}){re.escape(parts[2])}")[:1]:
                        starts = (site for site in SITES.split() if parts[1].startswith(site))
                        owner = [*self._words(column), *parts.groups(), *starts]
                        yield owner, dict(zip(fields, (column, other), strict=True))

    def _only(self, field: str, columns: list[int]) -> int:
        if len(columns) > 1:
            choices = " and ".join(f"{self._table.names[at]!r} (column {at + 1})" for at in columns[:4])
            options = " or ".join(self.option(field, at) for at in columns[:4])
            raise InputError(
                f"{self._table.file_name}: {choices} could each be {field}; choose with {options}"
            )
        return columns[0]

    def _keep_one_frame(self, east: str, north: str, *, prefer_plane: bool) -> None:
        """Of metres and degrees side by side, keep what the config names, or else the sensor's own."""
        if east not in self.fields or "lat" not in self.fields:
            return

        def merit(field: str) -> tuple[bool, bool, bool, bool]:
            (column,) = self.fields[field]
            owned = self.keys[column].startswith(tuple(SENSORS.split()))
            return field in self.stated, column in self._samples, owned, prefer_plane and field == east

        # Under the messages' own names each row may have its own frame, as live bearings do.
        own_names = [self.column_name(field) for field in (east, "lat")] == ["sensor_x", "lat"]
        if not own_names or east in self.stated or "lat" in self.stated:
            for field in ("lat", "lon") if merit(east) > merit("lat") else (east, north):
                self.fields.pop(field, None)


def text_of(cell: Any) -> str:
    """A cell as short plain text, to compare with others or to show."""
    if isinstance(cell, str | float):
        try:
            return plain_text(name_from("", cell) or "")[:100]
        except BearingError:
            pass
    return str(cell) if isinstance(cell, timedelta) else shown(cell)


def _is_wordy(cells: list[str]) -> bool:
    """A row of units, or the header of a file whose columns go by number, holds no number."""
    return not any(
        re.match(r"[-+(]?\.?\d", text) or QUADRANT.fullmatch(text) for text in map(plain_text, cells)
    )
