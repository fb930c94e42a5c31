"""Poses in a cluster, where one sensor's bearings go to many workers, and may wait long in the stream.

Whoever reads a pose stores it in a bucket. Its keys, in which a sensor's name is a digest, are:

- `SENSOR.PART.SLOT`: the poses in a slot of time, which is as long as a pose may be held.
- `sends.SENSOR.PART`: the sensor's first two poses of that part.
- `on.SENSOR.ROUTE`: how its poses come, and the stream position of the last that is stored. A route is
  `PARTITION.TOKEN`, or `sorter`.

Every worker knows the last two kinds of key, so a bearing whose sensor sends no poses costs no request.
"""

import asyncio
import contextlib
import functools
import hashlib
import time

import msgspec
from nats.aio.msg import Msg
from nats.js.errors import NotFoundError

from tracker.config import Config
from tracker.formats.read.live_poses import MOST_SENSORS, PARTS, Tell, parts_of, parts_wanted, with_part
from tracker.messages import Bearing, Pose
from tracker.service.cluster.connection import PASSING_ERRORS, POSES_BUCKET, Bucket, Connection, Stamp

SORTER = "sorter"
_MOST_IN_A_SLOT = 256  # 25 a second at the default hold, in some 30 kB. Beyond it, the older half is thinned.
_REFRESH_S = 5.0  # News of a sensor comes at once. This only makes up for news lost in a reconnection.
_NEWS = ("sends.*.*", "on.*.>")


class _Stamped(Pose, frozen=True):
    """A pose in the bucket."""

    stamp: Stamp = Stamp()

    def is_known_to(self, bearing: Bearing, stamp: Stamp) -> bool:
        """Whether one daemon would have had it by then. Between the two streams, the messages' times tell."""
        crosses_streams = self.stamp.is_sorted != stamp.is_sorted
        return self.stamp <= stamp or (crosses_streams and self.time <= bearing.time)


_decode = msgspec.json.Decoder(list[_Stamped]).decode


class SharedPoses:
    """The bucket of poses, which the first pose creates. Its requests may raise `PASSING_ERRORS`."""

    def __init__(self, connection: Connection, config: Config, tell: Tell) -> None:
        self.stored_to: dict[str, int] = {}  # By route: a stream position up to which its poses are stored.
        self._connection, self._config, self._tell = connection, config, tell
        self._bucket = Bucket(connection.jetstream, POSES_BUCKET)
        self._slot_s = max(config.input.pose_hold_s, 1.0)
        self._parts: dict[str, set[str]] = {}  # This and the next are by the digest of the sensor's name.
        self._routes: dict[str, set[str]] = {}
        self._announced: dict[str, float] = {}

    async def watch(self) -> None:
        """Keep up with which sensors send poses."""

        async def on_message(message: Msg) -> None:
            self._note(message.subject.removeprefix(f"$KV.{POSES_BUCKET}."), message.data)

        connection, openings = self._connection, -1
        while True:
            with contextlib.suppress(*PASSING_ERRORS):
                if (now := connection.openings) != openings:
                    for keys in _NEWS:
                        await connection.client.subscribe(f"$KV.{POSES_BUCKET}.{keys}", cb=on_message)
                    openings = now
                await self.refresh()
            await asyncio.sleep(_REFRESH_S)

    async def refresh(self) -> None:
        with contextlib.suppress(NotFoundError):
            for keys in _NEWS:
                for key in await self._bucket.keys(keys):
                    self._note(key)

    async def store(self, pose: Pose, stamp: Stamp, route: str) -> None:
        """Storing one twice changes nothing. The route's earlier poses must have been stored."""
        sensor, stamped = _digest(pose.sensor), _Stamped(*msgspec.structs.astuple(pose), stamp)  # type: ignore[call-arg]
        for part in parts_of(pose):
            name = f"{sensor}.{part}"
            try:
                await self._add(name, stamped)
            except NotFoundError:
                retain_s, replicas = self._config.cluster.retain_hours * 3600, self._connection.replicas
                await self._connection.jetstream.create_key_value(
                    bucket=POSES_BUCKET, ttl=retain_s, replicas=replicas
                )
                self._announced.clear()
                await self._add(name, stamped)
            await self._announce(f"sends.{name}", stamped)
        key, position = f"on.{sensor}.{route}", b"%d" % stamp.position
        await self._connection.client.publish(f"$KV.{POSES_BUCKET}.{key}", position)
        self._note(key, position)

    def routes_of(self, bearing: Bearing) -> list[str] | None:
        """How the poses that it needs come. None for the usual bearing, which needs none."""
        if not (
            self._parts and parts_wanted(bearing, self._parts.get(sensor := _digest(bearing.sensor), ()))
        ):
            return None
        return list(self._routes.get(sensor, ()))

    async def complete(self, bearing: Bearing, stamp: Stamp) -> Bearing:
        """From the poses that came before it. Raises `BearingError` if one that it needs is out of date."""
        sensor, slot = _digest(bearing.sensor), int(bearing.time // self._slot_s)
        for part in parts_wanted(bearing, sorted(self._parts.get(sensor, ()))):
            poses: list[_Stamped] = []
            name, hold_s = f"{sensor}.{part}", self._config.input.pose_hold_s
            for key in (f"{name}.{slot}", f"{name}.{slot - 1}", f"{name}.{slot + 1}", f"sends.{name}"):
                if not any(0 <= bearing.time - pose.time <= hold_s for pose in poses):
                    with contextlib.suppress(NotFoundError):
                        poses += [
                            pose for pose in (await self._get(key))[0] if pose.is_known_to(bearing, stamp)
                        ]
            bearing = with_part(bearing, part, sorted(poses, key=_stamp_of), self._config, self._tell)
        return bearing

    async def _add(self, name: str, pose: _Stamped) -> None:
        key = f"{name}.{int(pose.time // self._slot_s)}"
        while True:
            poses, revision = await self._get(key)
            if pose in poses:
                return
            if len(poses) >= _MOST_IN_A_SLOT:
                del poses[1 : _MOST_IN_A_SLOT // 2 : 2]
            if await self._bucket.replace(key, msgspec.json.encode([*poses, pose]), revision) is not None:
                return

    async def _announce(self, key: str, pose: _Stamped) -> None:
        """Again now and then, as the bucket forgets a key when it is as old as the stream's bearings."""
        while (now := time.monotonic()) >= self._announced.get(key, now):
            poses, revision = await self._get(key)
            if all(other.time != pose.time for other in poses):
                poses = sorted([*poses, pose], key=_stamp_of)[:2]
            if await self._bucket.replace(key, msgspec.json.encode(poses), revision) is not None:
                if len(self._announced) >= MOST_SENSORS:
                    self._announced.clear()
                if len(poses) == 2:
                    self._announced[key] = now + self._config.cluster.retain_hours * 3600 / 4
                break
        self._note(key)

    async def _get(self, key: str) -> tuple[list[_Stamped], int]:
        value, revision = await self._bucket.get(key)
        try:
            return _decode(value), revision
        except msgspec.DecodeError:  # Empty, as a slot is at first.
            return [], revision

    def _note(self, key: str, value: bytes = b"") -> None:
        kind, sensor, rest = key.split(".", 2)
        known = self._parts if kind == "sends" else self._routes
        if (kind == "on" or rest in PARTS) and (sensor in known or len(known) < self._config.limits.sensors):
            known.setdefault(sensor, set()).add(rest)
            if value.isdigit():
                self.stored_to[rest] = max(self.stored_to.get(rest, 0), int(value))


def _stamp_of(pose: _Stamped) -> Stamp:
    return pose.stamp


@functools.lru_cache(maxsize=MOST_SENSORS)
def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:32]
