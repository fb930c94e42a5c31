"""Where a towed sensor is: `astern_m` behind the place that it reports, along the path taken."""

import bisect
import functools
import logging
import math
import operator
from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from tracker.config import Config
from tracker.config.tracking import Sensor
from tracker.errors import BearingError
from tracker.messages import Bearing
from tracker.models.geodesy import Place, distance, project, unproject
from tracker.models.grid import Grid
from tracker.models.measuring import Measurement, measure

log = logging.getLogger(__name__)

_LEGS = 32  # A path keeps no leg under `astern_m` over this, so that a GPS's jitter does not lengthen it.
_COURSE_LEGS = 8  # A first course is taken over this many least legs. Over fewer, a heading is better.
MOST_POINTS = 4 * _LEGS  # The rest of the path serves late bearings.
MOST_SENSORS = 256  # Beyond these, the longest silent is forgotten.
_TIME = operator.itemgetter(0)


class SensorPath(msgspec.Struct):
    """Reported places with their times, the oldest first. They are in the frame of a `Measurement`."""

    geographic: bool
    points: list[tuple[float, Place]]


class Towing(msgspec.Struct):
    """The recent path of each sensor that has `astern_m`. It has no clock, and only `remember` changes it."""

    paths: dict[str, SensorPath] = {}

    @classmethod
    def of(cls, bearings: Iterable[Bearing], config: Config, grid: Grid | None) -> "Towing":
        """The whole paths of a recording in time order. Its first bearings then have the first course too."""
        towing = cls()
        for bearing in bearings:
            try:
                towing.remember(bearing, config.sensor(bearing.sensor), grid, bounded=False)
            except BearingError:
                continue  # `moved` refuses it.
        return towing

    def remember(
        self, bearing: Bearing, settings: Sensor, grid: Grid | None, *, bounded: bool = True
    ) -> None:
        """Add a used bearing's reported place to its sensor's path, unless it is late."""
        if not settings.astern_m:
            return
        own = measure(bearing, settings, grid)[0]
        points = self._points(own)
        self.paths.pop(own.sensor, None)
        self.paths[own.sensor] = SensorPath(own.geographic, points)
        if not points:
            _announce(own.sensor, settings.astern_m)
        time, place = points[-1] if points else (math.inf, own.place)
        leg_m = distance(place, own.place, own.geographic)
        if not points or (own.time >= time and leg_m >= settings.astern_m / _LEGS):
            points.append((own.time, own.place))
        if bounded:
            del points[:-MOST_POINTS]
            if len(self.paths) > MOST_SENSORS:
                del self.paths[next(iter(self.paths))]

    def moved(self, bearing: Bearing, settings: Sensor, grid: Grid | None) -> Bearing:
        """The bearing from where its sensor is. Raises `BearingError`."""
        if not settings.astern_m:
            return bearing
        own = measure(bearing, settings, grid)[0]
        points, left_m, x, y = self._points(own), settings.astern_m, 0.0, 0.0
        for index in reversed(range(bisect.bisect_right(points, own.time, key=_TIME))):
            if not left_m:
                break
            to_x, to_y = _offset(own, points[index][1])
            leg_m = math.hypot(to_x - x, to_y - y)
            share = min(left_m / leg_m, 1.0) if leg_m else 0.0
            x, y, left_m = x + share * (to_x - x), y + share * (to_y - y), max(left_m - leg_m, 0.0)
        if left_m and (course := _first_course(bearing, settings, grid, own, points)) is not None:
            x, y = x - left_m * math.sin(course), y - left_m * math.cos(course)
        if own.geographic:
            (lat, lon), _ = unproject(own.place, x, y)
            return replace(bearing, sensor_x=None, sensor_y=None, lat=lat, lon=lon)
        unit_m = grid.unit_m if grid else 1.0
        x, y = (own.place[0] + x) / unit_m, (own.place[1] + y) / unit_m
        return replace(bearing, sensor_x=x, sensor_y=y, lat=None, lon=None)

    def _points(self, own: Measurement) -> list[tuple[float, Place]]:
        path = self.paths.get(own.sensor)
        return path.points if path and path.geographic == own.geographic else []


def _offset(own: Measurement, place: Place) -> Place:
    """Metres along x and y from the measurement's place."""
    if own.geographic:
        return project(own.place, place)[:2]
    return place[0] - own.place[0], place[1] - own.place[1]


def _first_course(
    bearing: Bearing, settings: Sensor, grid: Grid | None, own: Measurement, points: list[tuple[float, Place]]
) -> float | None:
    """The way that the sensor is taken to have come before its path began. None if nothing shows it."""
    places = [place for _, place in points[: _COURSE_LEGS + 1]]
    if not points or own.time >= points[-1][0]:
        places.append(own.place)
    (first_x, first_y), least_m = _offset(own, places[0]), settings.astern_m / _LEGS
    for x, y in (_offset(own, place) for place in places):
        course, chord_m = math.atan2(x - first_x, y - first_y), math.hypot(x - first_x, y - first_y)
        if chord_m >= _COURSE_LEGS * least_m:
            return course
    if bearing.heading_deg is not None or settings.heading_deg is not None:
        return measure(replace(bearing, bearing_deg=0.0), replace(settings, bias_deg=0.0), grid)[0].value
    return course if chord_m >= least_m else None


@functools.lru_cache(maxsize=MOST_SENSORS)
def _announce(sensor: str, astern_m: float) -> None:
    """Once for each sensor, however many tracks it has."""
    log.warning(
        "Warning: until sensor %r has reported %g m of path, it is taken to trail straight behind its "
        "heading or first course. With neither, it is taken to be where it reports.",
        *(sensor, astern_m),
    )
