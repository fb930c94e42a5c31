"""Each sensor's angles as a series in time, which can be read at the same moments as the others'."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tracker.filters.model import Array
from tracker.models.geodesy import project_sensor, turned
from tracker.site import stretches as column
from tracker.site.stretches import Stretch

_WILD = 6.0  # White errors, by which an angle that is left out stands apart from its neighbours.
_BREAK_GAPS = 5.0  # Usual gaps, across which nothing is interpolated.
_LEAST_WHITE, _FEWEST = np.radians(1e-4), 5  # A white error takes five angles to measure.
_NORMAL_MEDIAN = 0.6745


def wrapped(angles: Array) -> Array:
    return angles - 2 * np.pi * np.rint(angles / (2 * np.pi))


class Sightings(NamedTuple):
    """All the stretches' rows in one plane, in the order of track and time. `sensor` indexes `names`."""

    names: list[str]
    table: Array
    track: Array
    sensor: Array

    @classmethod
    def of(cls, stretches: Sequence[Stretch], names: list[str]) -> "Sightings":
        """Of these sensors. Stretches that cannot share the newest one's plane are left out."""
        index, centre = {name: at for at, name in enumerate(names)}, stretches[-1].origin
        numbers: dict[object, int] = {}
        tables, tracks, sensors = [], [], []
        for each in stretches:
            if (each.origin is None) != (centre is None):
                continue
            table = each.table
            if each.origin is not None and centre is not None and each.origin != centre:
                table = _moved(table, *project_sensor(centre, each.origin))
            own = np.array([index.get(name, -1) for name in each.sensors])
            tables.append(table)
            sensors.append(own[table[:, column.SENSOR].astype(int)])
            tracks.append(np.full(len(table), numbers.setdefault((each.track, each.origin), len(numbers))))
        table, track, sensor = map(np.concatenate, (tables, tracks, sensors))
        order = np.lexsort((table[:, column.TIME], track))
        order = order[sensor[order] >= 0]
        return cls(names, table[order], track[order], sensor[order])


def _moved(table: Array, x: float, y: float, turn: float) -> Array:
    """Into the plane in which its own has this origin and turn. That keeps the lines' geometry exactly."""
    table = table.copy()
    for east, offset in ((column.X, (x, y)), (column.TARGET_X, (x, y)), (column.TARGET_VX, (0.0, 0.0))):
        table[:, east : east + 2] = np.column_stack(turned(table[:, east], table[:, east + 1], turn)) + offset
    table[:, column.BEARING] += np.degrees(turn)
    return table


class Readings(NamedTuple):
    """For each moment and sensor: its angle and place then, if it has any, and the gap that they span."""

    angle: Array
    rate: Array  # Between the two angles around it, or NaN.
    x: Array
    y: Array
    z: Array
    gap_s: Array
    present: Array


class Series:
    """One kind of angle, without its wild values. `white` is NaN for a sensor that has given too few.

    The white error is measured by how each angle misses the line between its neighbours. That needs no
    position, so no fault of the mounting and no lost track changes it.
    """

    def __init__(self, sightings: Sightings, kind: int) -> None:
        table, self._count = sightings.table, len(sightings.names)
        rows = np.flatnonzero(np.isfinite(table[:, kind]))
        rows = rows[np.argsort(sightings.sensor[rows].astype(np.int16), kind="stable")]
        sensor, times, angles = (
            sightings.sensor[rows],
            table[rows, column.TIME],
            np.radians(table[rows, kind]),
        )
        self._tracks, self._start = int(sightings.track[-1]) + 1, float(table[:, column.TIME].min())
        series, gaps, turns = (
            sensor * self._tracks + sightings.track[rows],
            np.diff(times),
            wrapped(np.diff(angles)),
        )
        follows = (series[1:] == series[:-1]) & (gaps > 0)
        self.gap_s = _medians(gaps[follows], sensor[1:][follows], self._count, 1)
        follows &= gaps <= _BREAK_GAPS * self.gap_s[sensor[1:]]
        inner, apart = follows[1:] & follows[:-1], np.zeros(len(rows))
        share = np.divide(gaps[:-1], gaps[:-1] + gaps[1:], out=np.zeros(len(inner)), where=inner)
        bend = turns[:-1] - share * (turns[:-1] + turns[1:])
        apart[1:-1] = inner * np.abs(bend) / np.sqrt(1 + share**2 + (1 - share) ** 2)
        white = _medians(apart[1:-1][inner], sensor[1:-1][inner], self._count, _FEWEST) / _NORMAL_MEDIAN
        self.white = np.maximum(white, _rounding(np.abs(turns[follows]), sensor[1:][follows], self._count))
        is_wild = (
            (apart > _WILD * self.white[sensor])
            & (apart >= np.roll(apart, 1))
            & (apart >= np.roll(apart, -1))
        )
        # One rising key orders all the series. Each has room for any clock's offset on either side.
        self._span = 3 * (float(table[:, column.TIME].max()) - self._start) + 1.0
        kept = ~is_wild
        self._series, self._times, self._angles = series[kept], times[kept], angles[kept]
        self._keys = self._series * self._span + (self._times - self._start)
        self._places = table[rows[kept], column.X : column.Z + 1].T

    def at(self, tracks: Array, times: Array) -> Readings:
        """Interpolated. `times` has a row for each of `tracks`, and a column for each sensor's own clock."""
        series = np.arange(self._count) * self._tracks + tracks[:, None]
        after = np.searchsorted(self._keys, series * self._span + (times - self._start), "right")
        before, after = (after - 1).clip(0), after.clip(max=len(self._keys) - 1)
        since_s, gap_s = times - self._times[before], self._times[after] - self._times[before]
        is_own = self._series[before] == series
        is_exact = is_own & (since_s == 0)
        is_between = (
            is_own & (self._series[after] == series) & (since_s >= 0) & (gap_s > 0) & (since_s <= gap_s)
        )
        is_between &= gap_s <= _BREAK_GAPS * self.gap_s
        share = np.divide(since_s, gap_s, out=np.zeros(times.shape), where=is_between)
        first, place = self._angles[before], self._places[:, before]
        x, y, z = place + share * (self._places[:, after] - place)
        turn = wrapped(self._angles[after] - first)
        rate = np.divide(turn, gap_s, out=np.full(times.shape, np.nan), where=is_between)
        return Readings(
            first + share * turn, rate, x, y, z, gap_s * (is_between & ~is_exact), is_exact | is_between
        )


def _medians(values: Array, sensor: Array, count: int, fewest: int) -> Array:
    """For each sensor, of values that are in the order of their sensors. NaN if it has too few."""
    ends, found = np.searchsorted(sensor, np.arange(count + 1)).tolist(), np.full(count, np.nan)
    for at in range(count):
        if (size := ends[at + 1] - ends[at]) >= fewest:
            found[at] = np.partition(values[ends[at] : ends[at + 1]], size // 2)[size // 2]
    return found


def _rounding(steps: Array, sensor: Array, count: int) -> Array:
    """The least white error. A sensor that repeats its values is rounding them to its smallest step."""
    least, is_repeat = np.full(count, np.inf), steps < 1e-9
    np.minimum.at(least, sensor[~is_repeat], steps[~is_repeat])
    rounds = np.bincount(sensor, is_repeat, count) > 0.1 * np.bincount(sensor, minlength=count)
    step = np.where(np.isfinite(least), least.clip(max=np.radians(10.0)), np.radians(1.0))
    return np.maximum(rounds * step / np.sqrt(12), _LEAST_WHITE)
