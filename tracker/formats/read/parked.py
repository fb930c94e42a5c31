"""A GPS heading is the direction of travel, so it means nothing once the vehicle stands still."""

import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field

_METRES_PER_DEGREE = 111_195.0
# A fix at rest drifts a few metres. A walker covers more than this in that time.
_DRIFT_M, _DRIFT_S = 10.0, 10.0
# A stop must show sooner than that, so the last seconds must be at half a walking pace too.
_SLOWEST_M_PER_S, _RECENT_S = 0.7, 2.0
_WANDER_DEG = 5.0  # Less than the array's own error, so a heading that stays within it does no harm.
_STEADY_S = 30.0  # A heading that is unchanged for so long at a fixed station was set by its operator.
_MOST_STATIONS = 1024


@dataclass
class _Station:
    """`heading` is the one with which the station came to rest, and `latest` its newest, held `since`."""

    heading: float
    latest: float
    since: float
    wanders: bool
    has_moved: bool = False
    changes_before_moving: int = 0
    path: deque[tuple[float, float, float]] = field(default_factory=lambda: deque(maxlen=256))


class ParkedHeadings:
    """Trusts the heading of a station that moves, and that of one at rest until it starts to wander."""

    def __init__(self, wandering: Collection[str] = ()) -> None:
        """`wandering` names the stations that are known to start at rest with a heading that wanders."""
        self._wandering = wandering
        self._stations: dict[str, _Station] = {}

    def trusts(self, name: str, time: float, lat: float, lon: float, heading: float) -> bool:
        """Takes each record in turn. One that cannot be judged, such as one with no fix, is trusted."""
        if not math.isfinite(time + lat + lon + heading) or lat == lon == 0:
            return True
        if name not in self._stations:
            if len(self._stations) >= _MOST_STATIONS:
                del self._stations[next(iter(self._stations))]
            self._stations[name] = _Station(heading, heading, time, wanders=name in self._wandering)
        station = self._stations[name]
        if station.path and time < station.path[-1][0]:
            station.path.clear()
        changed = heading != station.latest
        if changed:
            station.latest, station.since = heading, time
        if _is_moving(station.path, time, lat, lon):
            station.heading, station.wanders, station.has_moved = heading, False, True
        elif abs(math.remainder(heading - station.heading, 360)) > _WANDER_DEG:
            station.wanders = True
            station.changes_before_moving += changed and not station.has_moved
        if not station.has_moved and station.changes_before_moving == 1 and time - station.since >= _STEADY_S:
            station.heading, station.wanders, station.changes_before_moving = heading, False, 0
        if not station.path or time > station.path[-1][0]:
            station.path.append((time, lat, lon))
        return not station.wanders

    def wandered_from_the_start(self) -> set[str]:
        return {name for name, station in self._stations.items() if station.changes_before_moving > 2}


def _is_moving(path: deque[tuple[float, float, float]], time: float, lat: float, lon: float) -> bool:
    def travel(span_s: float) -> tuple[float, float]:
        """Metres and seconds from the newest point that is at least this old, or else from the oldest."""
        then, from_lat, from_lon = next((at for at in reversed(path) if time - at[0] >= span_s), path[0])
        east = math.remainder(lon - from_lon, 360) * math.cos(math.radians(lat))
        return _METRES_PER_DEGREE * math.hypot(east, lat - from_lat), time - then

    if not path:
        return False
    metres, seconds = travel(_RECENT_S)
    return travel(_DRIFT_S)[0] > _DRIFT_M and metres > _SLOWEST_M_PER_S * min(seconds, 3 * _DRIFT_S)
