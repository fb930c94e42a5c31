"""Where a target really was, at the times that were logged and between them."""

from collections.abc import Iterable
from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from tracker.errors import InputError

# Files round their times, often to milliseconds, so a time this close to an end counts as that end.
_TIME_SLACK_S = 1e-3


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


@dataclass(frozen=True)
class TruthTrack:
    """One target. `times` rises strictly; `positions` is (n, 2): x and y, or lat and lon if `geographic`."""

    times: NDArray[np.float64]
    positions: NDArray[np.float64]
    geographic: bool

    def at(self, times: ArrayLike) -> NDArray[np.float64]:
        """Interpolated positions, (len(times), 2); NaN before the first point and after the last.

        A track of one point is a target that never moves.
        """
        wanted = np.atleast_1d(np.asarray(times, dtype=np.float64))
        # Interpolating the surface normal is safe across the antimeridian and over a pole.
        known = _normals(self.positions) if self.geographic else self.positions
        found = np.column_stack([np.interp(wanted, self.times, column) for column in known.T])
        if self.geographic:
            x, y, z = found.T
            found = np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))
        if len(self.times) > 1:
            outside = (wanted < self.times[0] - _TIME_SLACK_S) | (wanted > self.times[-1] + _TIME_SLACK_S)
            found[outside] = np.nan
        return found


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
        offsets[:, 1] = (offsets[:, 1] + 180) % 360 - 180
    sums = np.column_stack([np.bincount(group, column) for column in offsets.T])
    return TruthTrack(times.astype(np.float64), rows[first] + sums / np.bincount(group)[:, None], geographic)


def _normals(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    lat, lon = np.radians(positions).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
