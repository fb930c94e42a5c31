"""Gives live bearings the position and heading that their sensor last sent in a message of its own."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Sequence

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
_SETTINGS = {"position": ("x", "lat"), "heading": ("heading_deg",), "height": ("z",)}

Tell = Callable[[int, str], None]
"""Is given a guess or a doubt, after its log level."""


def parts_of(item: Bearing | Pose) -> list[str]:
    """Which of position, heading and height it states."""
    placed = item.sensor_x is not None or bool(item.lat or item.lon)  # 0, 0 is a lost GPS fix.
    stated = (placed, item.heading_deg is not None, item.sensor_z is not None)
    return [part for part, is_stated in zip(PARTS, stated, strict=True) if is_stated]


def parts_wanted(bearing: Bearing, sent: Iterable[str]) -> list[str]:
    """Of the parts that its sensor sends in poses, those which the bearing lacks and needs."""
    own = parts_of(bearing) + ["height"] * (bearing.elevation_deg is None)
    return [part for part in sent if part not in own]


def with_part(bearing: Bearing, part: str, poses: Sequence[Pose], config: Config, tell: Tell) -> Bearing:
    """Take a part from the newest pose up to the bearing's time, or else from the first after it.

    With none near enough, the config's value holds. If it has none, the bearing is refused, as it would be
    wrong without the part. But one pose alone may be a stray, and does not show that bearings need it.
    """
    hold_s, time = config.input.pose_hold_s, bearing.time
    near = [pose for pose in poses if abs(pose.time - time) <= hold_s]
    if near:
        pose = min(reversed(near), key=lambda pose: (pose.time > time, abs(pose.time - time)))
        return replace(bearing, **{field: getattr(pose, field) for field in PARTS[part]})
    name, keys = bearing.sensor, _SETTINGS[part]
    sensor = config.sensor(name)
    if not (poses and sensor.enabled) or any(getattr(sensor, key) is not None for key in keys):
        return bearing
    advice = (
        f"hold it longer with {set_option('input.pose_hold_s', 'SECONDS')}, or state "
        f"{' or '.join(keys)} for the sensor, as in {set_option(('sensors', name, keys[0]), 0)}"
    )
    if part == "position" or len({pose.time for pose in poses}) > 1:
        cause = f"sensor {name!r} sent no {part} within {hold_s:g} s of this time; {advice}"
        raise BearingError("stale_pose", cause)
    doubt = f"sensor {name!r} sent one {part} only, so its bearings are used without one after {hold_s:g} s"
    tell(logging.WARNING, f"{doubt}; {advice}")
    return bearing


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
            kept = parts.setdefault(part, deque(maxlen=_KEPT))
            if not kept or pose != kept[-1]:
                kept.append(pose)
        if len(self._sensors) > MOST_SENSORS:
            del self._sensors[next(iter(self._sensors))]

    def complete(self, bearing: Bearing, config: Config, tell: Tell) -> Bearing:
        """Raises `BearingError` if a part that it needs is out of date."""
        if parts := self._sensors.get(bearing.sensor):
            for part in parts_wanted(bearing, parts):
                bearing = with_part(bearing, part, parts[part], config, tell)
        return bearing

    def newest(self) -> list[Pose]:
        """What a restart needs: each sensor's last pose of each part, and one that shows it is no stray."""
        last: list[Pose] = []
        for kept in (kept for parts in self._sensors.values() for kept in parts.values()):
            last += [*[pose for pose in kept if pose.time != kept[-1].time][-1:], kept[-1]]
        return sorted(dict.fromkeys(last), key=lambda pose: pose.time)
