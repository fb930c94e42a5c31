"""A GPS heading is the direction of travel, so it means nothing once the vehicle stands still."""

import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, replace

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

    def after(self, time: float, heading: float, is_moving: bool) -> "_Station":
        changed = heading != self.latest
        new = replace(self, latest=heading, since=time if changed else self.since)
        if is_moving:
            new.heading, new.wanders, new.has_moved = heading, False, True
        elif not _agree(heading, new.heading):
            new.wanders = True
            new.changes_before_moving += changed and not new.has_moved
        if not new.has_moved and new.changes_before_moving == 1 and time - new.since >= _STEADY_S:
            new.heading, new.wanders, new.changes_before_moving = heading, False, 0
        return new


class ParkedHeadings:
    """Trusts the heading of a station that moves, and that of one at rest until it starts to wander.

    One record whose heading differs from those of its neighbours, while they agree, leaves no trace.
    """

    def __init__(self, wandering: Collection[str] = ()) -> None:
        """`wandering` names the stations that are known to start at rest with a heading that wanders."""
        self._wandering = wandering
        # For each station: its states after its last three records, and its recent places.
        self._stations: dict[str, tuple[deque[_Station], deque[tuple[float, float, float]]]] = {}

    def trusts(self, name: str, time: float, lat: float, lon: float, heading: float) -> bool:
        """Takes each record in turn. One that cannot be judged, such as one with no fix, is trusted."""
        is_valid = math.isfinite(time) and abs(lat) <= 90 and abs(lon) <= 360 and abs(heading) <= 720
        if not is_valid or lat == lon == 0:
            return True
        if name not in self._stations:
            if len(self._stations) >= _MOST_STATIONS:
                del self._stations[next(iter(self._stations))]
            self._stations[name] = deque(maxlen=3), deque(maxlen=256)
        states, path = self._stations[name]
        if len(states) > 1 and not _agree(states[-1].latest, states[-2].latest):
            if _agree(heading, states[-2].latest):
                states.pop()
            elif len(states) == 2 and _agree(heading, states[-1].latest):  # The very first was the stray.
                states.clear()
        if path and time < path[-1][0]:
            path.clear()
        last = states[-1] if states else _Station(heading, heading, time, wanders=name in self._wandering)
        states.append(last.after(time, heading, _is_moving(path, time, lat, lon)))
        if not path or time > path[-1][0]:
            path.append((time, lat, lon))
        return not states[-1].wanders

    def wandered_from_the_start(self) -> set[str]:
        return {name for name, (states, _) in self._stations.items() if states[-1].changes_before_moving > 2}


def _agree(first_deg: float, second_deg: float) -> bool:
    return abs(math.remainder(first_deg - second_deg, 360)) <= _WANDER_DEG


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
