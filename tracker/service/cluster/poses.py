"""Poses in a cluster, where one sensor's bearings go to many workers, and may wait long in the stream.

Whoever reads a pose stores it in a bucket, under its sensor, its part and a slot of time as long as a pose
may be held. Whoever reads a bearing looks in the slots around its time, so a backlog or a takeover finds the
poses of that time. A further key says which parts a sensor sends. Every worker knows those keys, and so a
bearing whose sensor sends no poses costs no request.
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
from tracker.formats.read.live_poses import MOST_SENSORS, PARTS, parts_of, parts_wanted, with_part
from tracker.messages import Bearing, Pose
from tracker.service.cluster.connection import PASSING_ERRORS, POSES_BUCKET, Bucket, Connection

_MOST_IN_A_SLOT = 256  # 25 a second at the default hold, in some 20 kB. Beyond it, the older half is thinned.
_REFRESH_S = 5.0  # News of a sensor comes at once. This only makes up for news lost in a reconnection.
_HEAD_START_S = 0.5  # For a sensor's first pose, which may be on its way through another worker.
_decode = msgspec.json.Decoder(list[Pose]).decode


class SharedPoses:
    """The bucket of poses, which the first pose creates. Its requests may raise `PASSING_ERRORS`."""

    def __init__(self, connection: Connection, config: Config) -> None:
        self._connection, self._config = connection, config
        self._bucket = Bucket(connection.jetstream, POSES_BUCKET)
        self._slot_s = max(config.input.pose_hold_s, 1.0)
        self._parts: dict[str, set[str]] = {}  # By the digest of the sensor's name.
        self._announced: dict[str, float] = {}
        self._awaited: set[str] = set()

    async def watch(self) -> None:
        """Keep up with which sensors send poses."""

        async def on_message(message: Msg) -> None:
            self._note(message.subject)

        connection, openings = self._connection, -1
        while True:
            with contextlib.suppress(*PASSING_ERRORS):
                if (now := connection.openings) != openings:
                    await connection.client.subscribe(f"$KV.{POSES_BUCKET}.sends.*.*", cb=on_message)
                    openings = now
                await self.refresh()
            await asyncio.sleep(_REFRESH_S)

    async def refresh(self) -> None:
        with contextlib.suppress(NotFoundError):
            for key in await self._bucket.keys("sends.*.*"):
                self._note(key)

    async def store(self, pose: Pose) -> None:
        """Storing one twice changes nothing."""
        for part in parts_of(pose):
            name = f"{_digest(pose.sensor)}.{part}"
            try:
                await self._add(name, pose)
            except NotFoundError:
                retain_s, replicas = self._config.cluster.retain_hours * 3600, self._connection.replicas
                await self._connection.jetstream.create_key_value(
                    bucket=POSES_BUCKET, ttl=retain_s, replicas=replicas
                )
                self._announced.clear()
                await self._add(name, pose)
            await self._announce(name)

    def may_complete(self, bearing: Bearing) -> bool:
        """False for the usual bearing, which then waits for nothing."""
        if self._parts and _digest(bearing.sensor) in self._parts:
            return True
        if bearing.sensor_x is not None or bearing.lat is not None:
            return False
        sensor = self._config.sensor(bearing.sensor)
        return sensor.x is None and sensor.lat is None

    async def complete(self, bearing: Bearing, at: float) -> Bearing:
        """`at` is when the stream stored it. Raises `BearingError` if a part that it needs is out of date."""
        sensor, slot = _digest(bearing.sensor), int(bearing.time // self._slot_s)
        if sensor not in self._parts and sensor not in self._awaited and len(self._awaited) < MOST_SENSORS:
            self._awaited.add(sensor)
            await asyncio.sleep(min(at + _HEAD_START_S - time.time(), _HEAD_START_S))
        for part in parts_wanted(bearing, sorted(self._parts.get(sensor, ()))):
            poses: list[Pose] = []
            for near in (slot, slot - 1, slot + 1):
                if not any(0 <= bearing.time - pose.time <= self._slot_s for pose in poses):
                    with contextlib.suppress(NotFoundError):
                        poses += (await self._get(f"{sensor}.{part}.{near}"))[0]
            bearing = with_part(bearing, part, poses, self._config)
        return bearing

    async def _add(self, name: str, pose: Pose) -> None:
        key = f"{name}.{int(pose.time // self._slot_s)}"
        while True:
            poses, revision = await self._get(key)
            if pose in poses:
                return
            if len(poses) >= _MOST_IN_A_SLOT:
                del poses[1 : _MOST_IN_A_SLOT // 2 : 2]
            if await self._bucket.replace(key, msgspec.json.encode([*poses, pose]), revision) is not None:
                return

    async def _get(self, key: str) -> tuple[list[Pose], int]:
        value, revision = await self._bucket.get(key)
        try:
            return _decode(value), revision
        except msgspec.DecodeError:  # Empty, as a slot is at first.
            return [], revision

    async def _announce(self, name: str) -> None:
        """Again now and then, as the bucket forgets a key when it is as old as the stream's bearings."""
        now = time.monotonic()
        if now >= self._announced.get(name, now):
            await self._connection.jetstream.publish(f"$KV.{POSES_BUCKET}.sends.{name}", b"")
            if len(self._announced) >= MOST_SENSORS:
                self._announced.clear()
            self._announced[name] = now + self._config.cluster.retain_hours * 3600 / 4
        self._note(name)

    def _note(self, key: str) -> None:
        *_, sensor, part = key.split(".")
        if part in PARTS and (sensor in self._parts or len(self._parts) < self._config.limits.sensors):
            self._parts.setdefault(sensor, set()).add(part)


@functools.lru_cache(maxsize=MOST_SENSORS)
def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:32]
