"""Signs, in the bearings themselves, that a column was taken for the wrong field or wrongly passed over."""

import itertools
import math
import re
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tracker.errors import set_option
from tracker.formats.angles import EARTH_RADIUS_M, signed_deg
from tracker.formats.read.cells import is_missing, number_in
from tracker.formats.read.columns import ColumnMap, text_of
from tracker.formats.read.kraken_records import NAMES as KRAKEN_NAMES
from tracker.formats.read.kraken_records import WEAK_CONFIDENCE_DB
from tracker.messages import Bearing

_BLOCK_ROWS = 200
_MOST_COLUMNS = 60  # Each costs a few passes over the sample.
_TARGET_NAMES = r"fre[cq](uency)?([mk]?hz)?|mmsi|mac(address)?|icao|callsign|(individual|bird|beacon)?(id)?"
_ANGLE_NAMES = r"dir|doa|aoa|angle|theta|bearing|az"
_STRENGTH_NAMES = r"confidence|power|snr|rssi|quality|strength"
# Splitting by a column must make the bearings agree this many times better, and by this many degrees.
_BETTER, _MARGIN_DEG = 2.5, 4.0
_CLEAR_GAPS_DB = {"confidence": 2.0, "power": 15.0}  # More than one steady signal leaves between its values.

Array = NDArray[np.float64]


class Sample:
    """Some of a file's bearings with their cells: the first and last rows, and ever rarer runs between."""

    def __init__(self) -> None:
        self._count = 0
        self._kept: list[tuple[Bearing, list[Any]]] = []
        self._last: deque[tuple[Bearing, list[Any]]] = deque(maxlen=_BLOCK_ROWS)

    def add(self, bearing: Bearing, cells: list[Any]) -> None:
        block, self._count = self._count // _BLOCK_ROWS, self._count + 1
        (self._last if block & (block - 1) else self._kept).append((bearing, cells))

    def rows(self) -> list[tuple[Bearing, list[Any]]]:
        return sorted([*self._kept, *self._last], key=lambda row: row[0].time)


class ContentChecks:
    """Compares the unused columns of a sample with its bearings."""

    def __init__(self, sample: Sample, column_map: ColumnMap, names: Sequence[str]) -> None:
        rows = sample.rows()
        self._map, self._names = column_map, names
        self._bearings = bearings = [bearing for bearing, _ in rows]
        self._columns = {
            column: ["" if is_missing(cells[column]) else text_of(cells[column]) for _, cells in rows]
            for column in column_map.unused()[:_MOST_COLUMNS]
        }
        self._angles = np.array([each.bearing_deg + (each.heading_deg or 0.0) for each in bearings])
        self._places = _metres(bearings)
        places = [(each.sensor_x, each.sensor_y, each.lat, each.lon) for each in bearings]
        revisited = 2 * len(set(places)) <= len(places)
        # A station is a sensor, at one of its places if it returns to them.
        self._stations = [
            (each.sensor, place * revisited) for each, place in zip(bearings, places, strict=True)
        ]

    def warnings(self) -> Iterator[str]:
        yield from self._check_bearing()
        if tuple(self._names) == KRAKEN_NAMES:
            yield from () if self._map.thresholds else self._check_strength()
        elif not self._map.kept:
            yield from self._check_labels()

    def _check_bearing(self) -> Iterator[str]:
        """A column called bearing may be the way that the sensor faces, or the way that it travels."""
        if "bearing_deg" in self._map.stated or self._map.by_sensor:
            return
        own = np.array([each.bearing_deg for each in self._bearings])
        first, second = _successive(self._stations)
        moved = self._places[second] - self._places[first]
        course = np.degrees(np.arctan2(*moved.T))
        if len(first) >= 4 and np.all(own[first] == own[second]):
            sign = "never changes"
        elif len(first) >= 4 and np.all(np.hypot(*moved.T) > 0) and _median_turn(own[second] - course) < 2:
            sign = "is the way that the sensor travels"
        else:
            return
        angles = [at for at, texts in self._columns.items() if _is_varying_angle(texts, first, second)]
        angles.sort(key=lambda at: not re.search(_ANGLE_NAMES, self._map.keys[at]))
        name, (column,) = self._map.column_name("bearing_deg"), self._map.fields["bearing_deg"]
        if angles:
            yield (
                f"{name!r} {sign}, so it may be the sensor's heading; if {self._names[angles[0]]!r} is the "
                f"bearing, give {self._map.option('bearing_deg', angles[0])}, and if that counts from "
                f"{name!r}, also {self._map.option('heading_deg', column)}"
            )
        elif len(first) >= 10 and sign == "never changes" and name != "bearing_deg":
            yield f"{name!r} {sign}; if that is right, give {self._map.option('bearing_deg', column)}"

    def _check_labels(self) -> Iterator[str]:
        """The first unused column that tells sensors apart, and the first that tells targets apart."""
        found: dict[str, int] = {}
        for column, texts in self._columns.items():
            distinct = len(set(texts) - {""})
            is_named = bool(self._map.keys[column] and re.fullmatch(_TARGET_NAMES, self._map.keys[column]))
            is_serial = self._map.keys[column] == "id" and 4 * distinct > 3 * len(texts)
            if distinct < 2 or is_serial or (2 * distinct > len(texts) and not is_named):
                continue
            if not self._map.by_sensor and "sensor" not in self._map.fields and self._parts_places(texts):
                found.setdefault("sensor", column)
            elif self._parts_targets(column, texts, is_named):
                found.setdefault("track", column)
        for field, column in found.items():
            if re.search(_STRENGTH_NAMES, self._map.keys[column]):
                if column not in self._map.thresholds.values():
                    option = set_option(("input", "at_least", self._names[column]), "LEAST")
                    yield f"the bearings change with {self._names[column]!r}; skip weak ones with {option}"
            elif field not in self._map.stated:
                used = self._map.fields.get(field, [])
                yield (
                    f"column {self._names[column]!r} is not used; if it tells "
                    f"{'sensors' if field == 'sensor' else 'targets'} apart, give "
                    f"{self._map.option(field, *used, column)}, and if not, {self._map.option(field, *used)}"
                )

    def _parts_places(self, texts: list[str]) -> bool:
        """Whether the rows hop between places, and each value keeps to its own."""
        tracks = [each.track for each in self._bearings]
        pairs = _successive(tracks), _successive(zip(tracks, texts, strict=True))
        if len(pairs[1][0]) < 4:
            return False
        hop_m, step_m = (np.median(np.hypot(*(self._places[b] - self._places[a]).T)) for a, b in pairs)
        return bool(hop_m > 10 * step_m)

    def _parts_targets(self, column: int, texts: list[str], is_named: bool) -> bool:
        has_tracks = "track" in self._map.fields
        views = [(each.track, station) for each, station in zip(self._bearings, self._stations, strict=True)]
        sensors = [each.sensor for each in self._bearings]
        if len(set(zip(sensors, texts, strict=True))) == len(set(sensors)) == len(set(texts)):
            return False  # It is another name for the sensor.
        if is_named and not has_tracks:
            return True
        first, second = _successive(views)
        differ = np.array([texts[a] != texts[b] for a, b in zip(first, second, strict=True)], dtype=bool)
        before, after = _successive(zip(views, texts, strict=True))
        # Targets that take turns: one station's bearing jumps when the value changes, and not otherwise.
        if differ.sum() >= max(3, len(differ) / 10) and len(before) >= 3:
            across = _median_turn(self._angles[second[differ]] - self._angles[first[differ]])
            if across > _BETTER * _median_turn(self._angles[after] - self._angles[before]) + _MARGIN_DEG:
                return not has_tracks or differ.sum() > 2 * len(set(zip(views, texts, strict=True)))
        # A few bearings of each: they meet only when taken apart. A moving target's would too, if the column
        # merely followed the time, so the values must take turns or the name must be a label's.
        runs = sum(1 for _ in itertools.groupby(texts))
        is_label = runs > len(set(texts)) or re.search(
            "(id|name|code|no|number|species)$", self._map.keys[column]
        )
        if has_tracks or not is_label or not np.isfinite(self._places).all():
            return False
        groups = [
            rows for rows in rows_by(texts) if len(rows) >= 3 and np.ptp(self._places[rows], axis=0).any()
        ]
        if len(groups) < 2:
            return False
        apart = np.concatenate([self._misclosures(rows) for rows in groups])
        together = self._misclosures(np.concatenate(groups))
        return _median_turn(together) > _BETTER * _median_turn(apart) + _MARGIN_DEG

    def _misclosures(self, rows: Any) -> Array:
        """By how many degrees each bearing misses the point that is nearest to all their lines."""
        # Not `geometry.cross`: its robust loss would side with one target, and it is slow when interpreted.
        places, angles = self._places[rows], np.radians(self._angles[rows])
        normals = np.column_stack([np.cos(angles), -np.sin(angles)])
        point = np.linalg.lstsq(normals, np.sum(normals * places, axis=1))[0]
        return np.degrees(angles - np.arctan2(*(point - places).T))

    def _check_strength(self) -> Iterator[str]:
        """A KrakenSDR logs an angle whether or not the transmitter is on."""
        for name, gap_db in _CLEAR_GAPS_DB.items():
            numbers = _numbers(self._columns.get(KRAKEN_NAMES.index(name), []))
            for rows in rows_by(each.track for each in self._bearings) if len(numbers) else ():
                values = np.sort(numbers[rows][np.isfinite(numbers[rows])])
                middle = values[len(values) // 10 : len(values) - len(values) // 10]
                least = WEAK_CONFIDENCE_DB if name == "confidence" else -math.inf
                if len(values) >= 10 and (gaps := np.diff(middle)).max() > max(gap_db, np.ptp(middle) / 2):
                    least = round(float(middle[gaps.argmax()] + gaps.max() / 2), 1)
                if (weak := np.sum(values < least)) > len(values) / 20:
                    yield (
                        f"{weak / len(values):.0%} of the rows have a {name} below {least:g} and may be "
                        "noise, which the track would follow; skip them with "
                        + set_option(f"input.at_least.{name}", least)
                    )
                    return


def rows_by(keys: Iterable[Hashable]) -> list[list[int]]:
    groups: dict[Hashable, list[int]] = {}
    for row, key in enumerate(keys):
        groups.setdefault(key, []).append(row)
    return list(groups.values())


def _successive(keys: Iterable[Hashable]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each row that has a later one with the same key, and the next such row."""
    pairs = [pair for rows in rows_by(keys) for pair in itertools.pairwise(rows)]
    first, second = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    return first, second


def _median_turn(degrees: Array) -> float:
    return float(np.median(np.abs(signed_deg(degrees))))


def _metres(bearings: list[Bearing]) -> Array:
    """The sensors' places on a rough plane, (n, 2); NaN where a row has none."""
    places = np.array([(b.sensor_x, b.sensor_y, b.lon, b.lat) for b in bearings], dtype=float).reshape(-1, 4)
    if np.isnan(places[:, 3]).all():
        return places[:, :2]
    lon, lat = places[~np.isnan(places[:, 3])][0, 2:]
    east = signed_deg(places[:, 2] - lon) * math.cos(math.radians(lat))
    return EARTH_RADIUS_M * np.radians(np.column_stack([east, places[:, 3] - lat]))


def _numbers(texts: list[str]) -> Array:
    return np.array([number_in(text.replace(",", ".")) for text in texts])


def _is_varying_angle(texts: list[str], first: Any, second: Any) -> bool:
    numbers = _numbers(texts)
    return bool(np.mean(np.abs(numbers) <= 360) > 0.8 and np.any(numbers[first] != numbers[second]))
