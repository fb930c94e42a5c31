"""Before a bearing takes its pose, every pose that came before it must be in the bucket.

Subjects are read at different speeds, and the worker that owns the poses' subject may be behind or dead. So a
bearing's worker reads what is missing from that subject itself. For poses that the sorter moves, it waits.
"""

import asyncio
import contextlib
import math
import time

from nats.js import api
from nats.js.errors import NotFoundError

from tracker.config import Config
from tracker.errors import BearingError
from tracker.formats.read.live import MessageReader
from tracker.messages import Bearing, Pose
from tracker.service.cluster.connection import (
    BEARINGS,
    PASSING_ERRORS,
    REQUEST_S,
    UNSORTED,
    Connection,
    Stamp,
)
from tracker.service.cluster.poses import SORTER, SharedPoses

_BACKLOG_S = 2.0  # A bearing that has waited so long may have overtaken a sensor's very first poses.
_SKEW_S = 0.5  # Of two messages sent together, one stream may store its own this much later than the other.
_POLL_S = 0.01
_SEARCHED_A_SECOND = (
    1000  # Subjects. Searches then take a few hundredths of a core, however large the cluster.
)


class Pairing:
    """Gives bearings their poses as one daemon would. Its requests may raise `PASSING_ERRORS`."""

    def __init__(self, connection: Connection, config: Config, poses: SharedPoses) -> None:
        self.floors: dict[int, int] = {}  # By partition: a position up to which it has been read.
        self._jetstream, self._poses = connection.jetstream, poses
        self._reader = MessageReader(config, lambda *_: None)  # The subject's owner tells of each message.
        self._most_sensors = config.limits.sensors
        self._heard: set[str] = set()
        self._searching, self._reading = asyncio.Lock(), asyncio.Lock()
        self._searched_to = 0
        self._search_after = self._sorted_to = -math.inf

    def forget_positions(self) -> None:
        """They count from 1 again if the server has lost its store."""
        self._searched_to = 0
        self._poses.stored_to.clear()

    async def complete(self, bearing: Bearing, stamp: Stamp, route: str, position: int) -> Bearing:
        """For a bearing at this place in the stream. Raises `BearingError` if its pose is out of date."""
        if bearing.sensor not in self._heard or time.time() - stamp.at > _BACKLOG_S:
            if position > self._searched_to:
                await self._search(position)
            if len(self._heard) < self._most_sensors:
                self._heard.add(bearing.sensor)
        if (routes := self._poses.routes_of(bearing)) is None:
            return bearing
        for other in routes:
            if other == SORTER and not stamp.is_sorted:
                await self._await_sorter(stamp.at + _SKEW_S)
            elif other != SORTER and other.partition(".")[0] != route.partition(".")[0]:
                await self._read_poses(other, position)
        return await self._poses.complete(bearing, stamp)

    async def _search(self, position: int) -> None:
        """Store the poses that wait on subjects which no worker has read yet, and so none knows of."""
        async with self._searching:
            if position <= self._searched_to or time.monotonic() < self._search_after:
                return
            end = (await self._jetstream.stream_info(BEARINGS)).state.last_seq
            subjects, routes = await self._routes_that_end_in_a_pose()
            for route, last in routes.items():
                await self._read_poses(route, last)
            await self._await_sorter(None)
            await self._poses.refresh()
            self._searched_to, self._search_after = end, time.monotonic() + subjects / _SEARCHED_A_SECOND - 1

    async def _routes_that_end_in_a_pose(self) -> tuple[int, dict[str, int]]:
        """How many subjects there are, and those routes, each with the position of its last message."""
        config = api.ConsumerConfig(
            filter_subject="bearings.*.*",
            deliver_policy=api.DeliverPolicy.LAST_PER_SUBJECT,
            ack_policy=api.AckPolicy.NONE,
            inactive_threshold=30.0,
            mem_storage=True,
            num_replicas=1,
        )
        consumer, routes = await self._jetstream.add_consumer(BEARINGS, config), {}
        subscription = await self._jetstream.pull_subscribe_bind(consumer.name, BEARINGS)
        subjects = left = consumer.num_pending or 0
        try:
            while left > 0:
                for message in await subscription.fetch(min(left, 256), REQUEST_S):
                    left -= 1
                    if self._pose_in(message.data, 0.0):
                        routes[message.subject.removeprefix("bearings.")] = message.metadata.sequence.stream
        finally:
            with contextlib.suppress(*PASSING_ERRORS):
                await subscription.unsubscribe()
                await self._jetstream.delete_consumer(BEARINGS, consumer.name)
        return subjects, routes

    async def _read_poses(self, route: str, end: int) -> None:
        """Store a route's poses up to this position."""
        stored_to, floor = self._poses.stored_to, self.floors.get(int(route.partition(".")[0]), 0)
        while max(stored_to.get(route, 0), floor) < end:
            async with self._reading:
                if (done := max(stored_to.get(route, 0), floor)) >= end:
                    return
                try:
                    found = await self._jetstream.get_msg(BEARINGS, done + 1, f"bearings.{route}", next=True)
                except NotFoundError:
                    reached = end
                else:
                    assert found.time and found.seq
                    stamp, reached = Stamp(found.time.timestamp(), found.seq), found.seq
                    if pose := self._pose_in(found.data or b"", stamp.at):
                        await self._poses.store(pose, stamp, route)
                stored_to[route] = max(stored_to.get(route, 0), reached)

    async def _await_sorter(self, at: float | None) -> None:
        """Until it has dealt with what came up to this time, or with all that waits now."""
        with contextlib.suppress(NotFoundError):
            end = None
            while at is None or self._sorted_to < at:
                state = (await self._jetstream.stream_info(UNSORTED)).state
                end = state.last_seq if end is None else end
                if not state.messages or state.first_seq > end:
                    return
                with contextlib.suppress(NotFoundError):  # It has just been moved.
                    oldest = await self._jetstream.get_msg(UNSORTED, state.first_seq)
                    self._sorted_to = oldest.time.timestamp() if oldest.time else self._sorted_to
                    await asyncio.sleep(_POLL_S)

    def _pose_in(self, message: bytes, at: float) -> Pose | None:
        with contextlib.suppress(BearingError):
            if isinstance(item := self._reader.read(message, at), Pose):
                return item
        return None
