"""Gives live bearings the position and heading that their sensor last sent in a message of its own."""

from collections import deque
from collections.abc import Iterable

from msgspec.structs import replace

from tracker.config import Config
from tracker.errors import BearingError, set_option
from tracker.messages import Bearing, Pose

MOST_SENSORS = 4096  # With the next, at most some tens of megabytes. The longest silent is forgotten first.
_KEPT = 64  # Of each part, for bearings that come late: six seconds of a fast GPS receiver.

PARTS = {
    "position": ("sensor_x", "sensor_y", "lat", "lon"),
    "heading": ("heading_deg",),
    "height": ("sensor_z",),
}


def parts_of(item: Bearing | Pose) -> list[str]:
    """Which of position, heading and height it states."""
    placed = item.sensor_x is not None or bool(item.lat or item.lon)  # 0, 0 is a lost GPS fix.
    stated = (placed, item.heading_deg is not None, item.sensor_z is not None)
    return [part for part, is_stated in zip(PARTS, stated, strict=True) if is_stated]


def parts_wanted(bearing: Bearing, sent: Iterable[str]) -> list[str]:
    """Of the parts that its sensor sends in poses, those which the bearing lacks and needs."""
    own = parts_of(bearing) + ["height"] * (bearing.elevation_deg is None)
    return [part for part in sent if part not in own]


def with_part(bearing: Bearing, part: str, poses: Iterable[Pose], config: Config) -> Bearing:
    """Take a part from the newest pose up to the bearing's time, or else from the first after it.

    With none near enough, the config's value holds. Raises `BearingError` if it has none.
    """
    hold_s, time = config.input.pose_hold_s, bearing.time
    near = [pose for pose in poses if abs(pose.time - time) <= hold_s]
    if near:
        pose = min(reversed(near), key=lambda pose: (pose.time > time, abs(pose.time - time)))
        return replace(bearing, **{field: getattr(pose, field) for field in PARTS[part]})
    sensor = config.sensor(bearing.sensor)
    configured = {"position": (sensor.x, sensor.lat), "heading": (sensor.heading_deg,), "height": (sensor.z,)}
    if any(value is not None for value in configured[part]):
        return bearing
    raise BearingError(
        "stale_pose",
        f"its sensor sent no {part} within {hold_s:g} s of this time; allow more with "
        f"{set_option('input.pose_hold_s', 'SECONDS')}",
    )


class RecentPoses:
    """Each sensor's latest poses, in order of arrival. It is empty, and false, until one comes."""

    def __init__(self, poses: Iterable[Pose] = ()) -> None:
        self._sensors: dict[str, dict[str, deque[Pose]]] = {}
        for pose in poses:
            self.add(pose)

    def __bool__(self) -> bool:
        return bool(self._sensors)

    def add(self, pose: Pose) -> None:
        parts = self._sensors[pose.sensor] = self._sensors.pop(pose.sensor, {})
        for part in parts_of(pose):
            parts.setdefault(part, deque(maxlen=_KEPT)).append(pose)
        if len(self._sensors) > MOST_SENSORS:
            del self._sensors[next(iter(self._sensors))]

    def complete(self, bearing: Bearing, config: Config) -> Bearing:
        """Raises `BearingError` if a part that it needs is out of date."""
        if parts := self._sensors.get(bearing.sensor):
            for part in parts_wanted(bearing, parts):
                bearing = with_part(bearing, part, parts[part], config)
        return bearing

    def newest(self) -> list[Pose]:
        """What a restart needs: each sensor's last pose of each part."""
        last = (kept[-1] for parts in self._sensors.values() for kept in parts.values())
        return sorted(dict.fromkeys(last), key=lambda pose: pose.time)
