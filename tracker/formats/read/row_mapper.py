"""One row or record at a time, as a bearing or a pose. Files and live feeds share these rules."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace as with_fields
from typing import Any

from msgspec.structs import replace

from tracker.config import Config
from tracker.config.input import Columns
from tracker.errors import BearingError, InputError, set_option
from tracker.formats.read.column_names import BEARINGS
from tracker.formats.read.columns import ColumnMap
from tracker.formats.read.conventions import Conventions
from tracker.formats.read.fields import Fields, Values
from tracker.formats.read.json_records import flattened
from tracker.formats.read.sanity_checks import check_columns
from tracker.formats.read.skipped import BELOW_THRESHOLD, Skipped
from tracker.formats.read.table import Table, column_key
from tracker.messages import Bearing, Pose, bearing_from_fields, encode

_POSE_FIELDS = ("sensor_x", "sensor_y", "lat", "lon", "heading_deg", "sensor_z")
_ANY_FIELDS = with_fields(BEARINGS, required=())
_MOST_SHAPES = 256  # A feed has a few kinds of message. A sender that invents keys must not fill the memory.


class RowMapper:
    """Applies `[input]`'s thresholds and angle conventions to the values of one row."""

    def __init__(self, config: Config, column_map: ColumnMap) -> None:
        self._config = config
        self.conventions = Conventions(config.input, column_map)

    def read(self, values: Values) -> Bearing | Pose:
        """A row with a position or a heading, and no bearing, is a pose. Raises `BearingError`."""
        self.conventions.apply(values)
        if values.get("bearing_deg") is None and any(values.get(field) is not None for field in _POSE_FIELDS):
            # A pose is checked as a bearing is.
            own = self._placed(bearing_from_fields(values | {"bearing_deg": 0.0}))
            return Pose(own.time, own.sensor, *(getattr(own, field) for field in _POSE_FIELDS))
        if self._config.input.at_least and values.get("bearing_deg") is not None:
            check_thresholds(values.get("at_least", {}), self._config.input.at_least)
        return self._placed(bearing_from_fields(values))

    def _placed(self, bearing: Bearing) -> Bearing:
        no_fix = bearing.lat == 0 and bearing.lon == 0
        if bearing.lat is None or not (no_fix or bearing.sensor_x is not None):
            return bearing
        sensor = self._config.sensor(bearing.sensor)
        if bearing.sensor_x is None and sensor.lat is None and sensor.x is None:
            options = (set_option(("sensors", bearing.sensor, key), key.upper()) for key in ("lat", "lon"))
            name = bearing.sensor
            table = name if name.isascii() and name.isalnum() else encode(name).decode()
            raise BearingError(
                "no_fix",
                f"station {bearing.sensor!r} had no GPS fix (its position is 0, 0); if it stood still, place "
                f"it with lat and lon under [sensors.{table}] in the config, or with {' '.join(options)}",
            )
        return replace(bearing, lat=None, lon=None)


def check_thresholds(numbers: Mapping[str, float | None], at_least: Mapping[str, float]) -> None:
    """Raise `BearingError` unless each number reaches its threshold. One that is absent does not."""
    for name, least in at_least.items():
        number = numbers.get(name)
        if number is None or not number >= least:
            found = "is empty" if number is None else f"is {number:g}"
            option = set_option(("input", "at_least", name), least)
            raise BearingError(BELOW_THRESHOLD, f"{name} {found}, and {option} asks for more")


class RecordReader:
    """Reads JSON objects that come one at a time, by `[input]`, as a file's rows would be read.

    Only keys choose the fields, since one record cannot show which of two is better. A stated column that a
    record lacks gives way to the field's own name, or else counts as empty. `tell` hears of what was guessed.
    """

    def __init__(
        self, config: Config, name: str = "the message", tell: Callable[[int, str], None] | None = None
    ) -> None:
        self._tell = tell
        self._config = config
        self._name = name
        self._shapes: dict[tuple[str, ...], tuple[Fields, RowMapper]] = {}

    def read(self, record: dict[str, Any], defaults: Mapping[str, Any] | None = None) -> Bearing | Pose:
        """`defaults` fill the fields that the record leaves empty, such as "time". Raises `BearingError`."""
        flat = {name: value for name, value in flattened(record) if value is not None}
        names, cells = tuple(flat), list(flat.values())
        if not names:
            raise BearingError("missing_field", "bearing_deg is missing or empty")
        try:
            if names not in self._shapes:
                if len(self._shapes) >= _MOST_SHAPES:
                    self._shapes.clear()
                self._shapes[names] = self._shape(list(names), cells)
            fields, mapper = self._shapes[names]
            values = fields.values(1, cells)
        except BearingError:
            raise
        except InputError as error:
            raise BearingError("ambiguous", str(error)) from None
        values |= {
            field: value for field, value in (defaults or {}).items() if values.get(field) in (None, "")
        }
        return mapper.read(values)

    def _shape(self, names: list[str], cells: list[Any]) -> tuple[Fields, RowMapper]:
        settings, keys = self._config.input, set(map(column_key, names))
        columns: dict[str, Any] = {}
        for field, stated in settings.columns.stated().items():
            present = stated and all(isinstance(name, str) and column_key(name) in keys for name in stated)
            if field == "bearing_deg" and isinstance(settings.columns.bearing_deg, dict):
                if not keys.isdisjoint(column_key(str(name)) for name in stated):
                    raise InputError(
                        "a live message holds one bearing; a column for each sensor is for files"
                    )
                present = False
            columns[field] = stated if present else field if stated and field in names else ""
        at_least = {name: least for name, least in settings.at_least.items() if column_key(name) in keys}
        settings = replace(settings, columns=Columns(**columns), at_least=at_least)
        table = Table(self._name, names, lambda: iter([(1, cells)]))
        column_map = ColumnMap(table, _ANY_FIELDS, settings, Skipped(self._name))
        if self._tell:
            if guesses := column_map.guesses():
                self._tell(logging.INFO, f"reading {', '.join(guesses):.400}")
            for doubt in self._doubts(names, column_map):
                self._tell(logging.WARNING, doubt)
        return Fields(table, column_map, settings, alone=True), RowMapper(self._config, column_map)

    def _doubts(self, names: list[str], column_map: ColumnMap) -> Iterator[str]:
        fields = column_map.fields
        if "bearing_deg" not in fields:
            if not fields.keys().isdisjoint(_POSE_FIELDS):
                yield (
                    f"those with the keys {names!r:.200} have no bearing, and are read as poses; if "
                    f"one key is the bearing, give {set_option('input.columns.bearing_deg', 'KEY')}"
                )
            return
        for field, stated in self._config.input.columns.stated().items():
            if stated and field not in fields and field in ("track", "sensor"):
                yield f"those with the keys {names!r:.200} lack {stated}, so their {field} is 'default'"
        yield from column_map.warnings
        yield from check_columns(names, column_map)
