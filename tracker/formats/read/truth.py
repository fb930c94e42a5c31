"""Where a target really was, at the times that were logged and between them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
from geographiclib.geodesic import Geodesic
from numpy.typing import ArrayLike, NDArray

from tracker.config import Config
from tracker.config.input import Columns, Input
from tracker.errors import BearingError, InputError
from tracker.formats.angles import signed_deg
from tracker.formats.read.column_names import POSITIONS
from tracker.formats.read.fields import Fields
from tracker.formats.read.readers import Source, open_source
from tracker.formats.read.skipped import Skipped
from tracker.formats.read.table import column_key
from tracker.messages import MAX_COORDINATE_M, MAX_TIME_S, Ellipse, Estimate, Origin
from tracker.models.ellipse import ellipse_of, is_inside

# Files round their times, often to milliseconds, so a time this close to an end counts as that end.
TIME_SLACK_S = 1e-3


class TruthPoint(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """One row of a truth file: metres east and north, or WGS-84 degrees."""

    time: float
    x: float | None = None
    y: float | None = None
    vx: float | None = None
    vy: float | None = None
    lat: float | None = None
    lon: float | None = None
    track: str = "default"
    z: float | None = None


@dataclass(frozen=True)
class TruthTrack:
    """One target. `times` rises strictly; `positions` is (n, 2): x and y, or lat and lon if `geographic`."""

    times: NDArray[np.float64]
    positions: NDArray[np.float64]
    geographic: bool
    heights: NDArray[np.float64] | None = None
    """z at each of `times`, NaN where a row had none; None if no row had one."""

    def height_at(self, times: ArrayLike) -> NDArray[np.float64]:
        """Interpolated heights; NaN outside the span of the rows that have one."""
        wanted = np.atleast_1d(np.asarray(times, dtype=np.float64))
        if self.heights is None:
            return np.full(len(wanted), np.nan)
        known = np.isfinite(self.heights)
        first, last = self.times[known][[0, -1]] + (-TIME_SLACK_S, TIME_SLACK_S)
        inside = ((first <= wanted) & (wanted <= last)) | (len(self.times) == 1)
        return np.where(inside, np.interp(wanted, self.times[known], self.heights[known]), np.nan)

    def at(self, times: ArrayLike) -> NDArray[np.float64]:
        """Interpolated positions, (len(times), 2); NaN before the first point and after the last.

        A track of one point is a target that never moves.
        """
        wanted = np.atleast_1d(np.asarray(times, dtype=np.float64))
        # Interpolating the surface normal is safe across the antimeridian and over a pole.
        known = surface_normals(self.positions) if self.geographic else self.positions
        found = np.column_stack([np.interp(wanted, self.times, column) for column in known.T])
        if self.geographic:
            x, y, z = found.T
            found = np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))
        if len(self.times) > 1:
            outside = (wanted < self.times[0] - TIME_SLACK_S) | (wanted > self.times[-1] + TIME_SLACK_S)
            found[outside] = np.nan
        return found

    def beside(self, estimate: Estimate) -> NDArray[np.float64]:
        """The position at the estimate's time, in the frame of its `state`."""
        if estimate.origin is not None or estimate.lat is None or estimate.lon is None or not self.geographic:
            return self.in_frame(estimate.time, estimate.origin)[0]
        # On a map grid, `cov` counts from grid north and `ellipse` from true north.
        east, north = _offset_m(estimate.lat, estimate.lon, *self.at(estimate.time)[0])
        turn = (ellipse_of(estimate.cov).angle_deg - estimate.ellipse.angle_deg + 90) % 180 - 90
        sin, cos = (part(math.radians(turn)) / ground_m(estimate) for part in (math.sin, math.cos))
        return np.add(estimate.state.planar[:2], (east * cos + north * sin, north * cos - east * sin))

    def in_frame(self, times: ArrayLike, origin: Origin | None) -> NDArray[np.float64]:
        """As `at`, but in the frame of the `state` of an estimate that has this `origin`."""
        self._check_frame(origin is not None)
        found = self.at(times)
        if origin is None:
            return found
        return np.array([_offset_m(origin.lat, origin.lon, *place) for place in found]).reshape(-1, 2)

    def miss(self, estimate: Estimate) -> tuple[float, bool] | None:
        """The error in metres, and whether the 95% ellipse holds the truth. None outside the truth's span."""
        on_grid = estimate.lat is not None and estimate.origin is None  # It has both frames.
        if not on_grid:
            self._check_frame(estimate.lat is not None)
        first, second = self.at(estimate.time)[0].tolist()
        if math.isnan(first):
            return None
        if self.geographic and estimate.lat is not None and estimate.lon is not None:
            east, north = _offset_m(estimate.lat, estimate.lon, first, second)
            if on_grid:
                return math.hypot(east, north), _holds(estimate.ellipse, east, north)
        else:
            east, north = first - estimate.state.x, second - estimate.state.y
        return math.hypot(east, north) * ground_m(estimate), is_inside(estimate.cov, east, north)

    def _check_frame(self, geographic: bool) -> None:
        if geographic != self.geographic:
            frames = ("x and y", "lat and lon")
            raise InputError(
                f"the truth is in {frames[self.geographic]}, but the estimates are in {frames[geographic]}"
            )


def ground_m(estimate: Estimate) -> float:
    """Ground metres in a unit of the state. On a map grid, `ellipse` has the one and `cov` the other."""
    if estimate.lat is None or estimate.origin is not None:
        return 1.0
    ground, grid = (each.major_m * each.minor_m for each in (estimate.ellipse, ellipse_of(estimate.cov)))
    return math.sqrt(ground / grid) if ground and grid else 1.0


class Truths(dict[str, TruthTrack]):
    """Truths by name. If `by` lists columns, a name is their texts, then the track's if `by_track`."""

    by: Sequence[str] = ()
    by_track = False


def read_truth(path: Source, settings: Input | None = None, by: Sequence[str] = ()) -> Truths:
    """Read `time`, then `x` and `y` or `lat` and `lon`, and `track` if there are several.

    The file may be in any layout that a recording may. `input.columns`, `sheet` and `at_least` describe
    the bearings, and are not used. A still target needs no time. Those of the columns `by` that the file
    has tell the groups of `tracker locate` apart.
    """
    settings = msgspec.structs.replace(
        settings or Input(), columns=Columns(), format="auto", at_least={}, sheet=None
    )
    with open_source(path, settings.encoding) as file:
        skipped = Skipped(file.name, row_word=file.row_word)
        fields = Fields.of_file(file, POSITIONS, Config(input=settings), skipped)
        found = fields.column_map
        pair = ("lat", "lon") if "lat" in found.fields else ("x", "y")
        if not all(field in found.fields for field in pair):
            raise InputError(f"{file.name}: truth needs x and y, or lat and lon, not {found.listed()}")
        keys = {name: column_key(name) for name in by if name != "track"}
        kept = {name: found.keys.index(key) for name, key in keys.items() if key in found.keys}
        by_track = not set(found.fields.get("track", ())) <= set(kept.values())
        points = list(_points(fields, pair, skipped, list(kept.values()), by_track))
        if "time" not in found.fields and len(set(points)) > len({point.track for point in points}):
            raise InputError(
                f"{file.name}: a target has several places, so the truth needs a column for time, or for "
                f"track or the groups, not only {found.listed()}"
            )
        tracks = Truths(truth_tracks(points))
        tracks.by, tracks.by_track = list(kept), by_track
    if not tracks:
        raise skipped.nothing_left("positions")
    skipped.report()
    return tracks


def truth_for(truths: Mapping[str, TruthTrack], track: str) -> TruthTrack | None:
    """The truth of this name. A lone truth fits any track if either of the two has no name."""
    if len(truths) == 1 and "default" in (track, *truths):
        return next(iter(truths.values()))
    return truths.get(track)


def truth_of(truths: Mapping[str, TruthTrack], estimate: Estimate) -> TruthTrack | None:
    """The truth of an estimate's group if the truth names groups, or else of its track."""
    if not isinstance(truths, Truths) or not truths.by:
        return truth_for(truths, estimate.track)
    texts = [(estimate.group or {}).get(name, "") for name in truths.by]
    return truths.get("|".join(texts + [estimate.track] * truths.by_track))


def truth_tracks(points: Iterable[TruthPoint]) -> dict[str, TruthTrack]:
    """Group points by track. They may come in any order; points that share a time are averaged."""
    groups: dict[str, list[TruthPoint]] = {}
    for point in points:
        groups.setdefault(point.track, []).append(point)
    return {name: _track(name, group) for name, group in groups.items()}


def _track(name: str, points: list[TruthPoint]) -> TruthTrack:
    geographic = all(point.lat is not None for point in points)
    if not geographic and any(point.x is None for point in points):
        raise InputError(f"the truth of track {name!r} mixes x and y with lat and lon")
    rows = np.array([(p.lat, p.lon) if geographic else (p.x, p.y) for p in points], dtype=np.float64)
    times, first, group = np.unique([point.time for point in points], return_index=True, return_inverse=True)
    offsets = rows - rows[first][group]
    if geographic:
        offsets[:, 1] = signed_deg(offsets[:, 1])
    sums = np.column_stack([np.bincount(group, column) for column in offsets.T])
    positions = rows[first] + sums / np.bincount(group)[:, None]
    return TruthTrack(times.astype(np.float64), positions, geographic, _heights(points, group))


def _heights(points: list[TruthPoint], group: NDArray[np.intp]) -> NDArray[np.float64] | None:
    heights = np.array([point.z for point in points], dtype=np.float64)
    if not (known := np.isfinite(heights)).any():
        return None
    with np.errstate(invalid="ignore"):
        return np.bincount(group, np.where(known, heights, 0.0)) / np.bincount(group, known)


def surface_normals(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Unit vectors, (n, 3), for (n, 2) latitudes and longitudes."""
    lat, lon = np.radians(positions).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _points(
    fields: Fields, pair: tuple[str, str], skipped: Skipped, kept: list[int], by_track: bool
) -> Iterator[TruthPoint]:
    limits = {"time": MAX_TIME_S, "x": MAX_COORDINATE_M, "y": MAX_COORDINATE_M, "lat": 90.0, "lon": 360.0}
    for line, cells, values in fields.rows(skipped):
        if "time" not in fields.column_map.fields:
            values["time"] = 0.0
        for field in ("time", *pair):
            if values[field] is None:
                skipped.add(line, BearingError("missing_field", f"{field} is missing or empty"))
                break
            if not abs(values[field]) <= limits[field]:
                skipped.add(line, BearingError("out_of_range", f"{field} is {values[field]:g}, out of range"))
                break
        else:
            track = "default" if values.get("track") in (None, "") else str(values["track"])
            if kept:
                track = "|".join([*fields.texts(line, "group", cells, kept), *[track] * by_track])
            place = {field: values.get(field) for field in (*pair, "z")}
            yield TruthPoint(values["time"], track=track, **place)


def _holds(ellipse: Ellipse, east: float, north: float) -> bool:
    turn = math.atan2(east, north) - math.radians(ellipse.angle_deg)
    reach = math.hypot(math.cos(turn) * ellipse.minor_m, math.sin(turn) * ellipse.major_m)
    return math.hypot(east, north) * reach <= ellipse.major_m * ellipse.minor_m


def _offset_m(from_lat: float, from_lon: float, lat: float, lon: float) -> tuple[float, float]:
    line = Geodesic.WGS84.Inverse(from_lat, from_lon, lat, lon)
    azimuth = math.radians(line["azi1"])
    return line["s12"] * math.sin(azimuth), line["s12"] * math.cos(azimuth)
