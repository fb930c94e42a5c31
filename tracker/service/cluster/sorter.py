"""Bearings into a cluster from the subjects that are not their track's own."""

import contextlib

from nats.aio.msg import Msg
from nats.js import api
from nats.js.errors import APIError, NotFoundError

from tracker.config.topics import TopicPattern
from tracker.errors import BearingError, ConfigError, set_option
from tracker.formats.read.live import encode_converted
from tracker.messages import Pose
from tracker.service.cluster.connection import (
    PASSING_ERRORS,
    REQUEST_S,
    SORTED_AT,
    UNSORTED,
    Stamp,
    addressed,
)
from tracker.service.cluster.member import Member
from tracker.service.cluster.poses import SORTER
from tracker.service.logs import warn
from tracker.service.transports.link import Backoff
from tracker.service.transports.urls import escape_name

_SUBJECTS_IN_USE = 10065
_USUAL_SUBJECTS = ["bearings", "bearings.*.>"]


class Sorter:
    """Moves bearings from `bearings`, `bearings.<track>.<more>` and `input.topic` to their tracks' subjects.

    The server would acknowledge them to an MQTT sensor and drop them. They wait in a stream of their own,
    from which the workers take one at a time between them, so that their order holds.
    """

    def __init__(self, worker: Member) -> None:
        self._worker = worker
        self._connection = worker.connection
        self._settings = worker.config.cluster
        added = (subject for each in worker.config.input.topic_patterns() for subject in _subjects_of(each))
        self._added = list(dict.fromkeys(added))
        self._backoff = Backoff(0.2, 2.0)

    async def create_stream(self) -> bool:
        """False if a stream of the user's own already has these subjects."""
        jetstream = self._connection.jetstream
        try:
            with contextlib.suppress(NotFoundError):
                await self._add_subjects((await jetstream.stream_info(UNSORTED)).config)
                return True
            await jetstream.add_stream(
                name=UNSORTED,
                subjects=_USUAL_SUBJECTS + self._added,
                retention=api.RetentionPolicy.WORK_QUEUE,
                max_age=self._settings.retain_hours * 3600,
                num_replicas=self._connection.replicas,
            )
        except APIError as error:
            if error.err_code != _SUBJECTS_IN_USE or self._added:
                raise
            message = f"Only bearings.<track> is tracked, as {UNSORTED} cannot be made: {error.description}"
            warn("not_sorting", message)
            return False
        return True

    async def _add_subjects(self, stream: api.StreamConfig) -> None:
        """A worker with a new `input.topic` replaces the subjects of the old one."""
        if not set(self._added) <= set(stream.subjects or ()):
            await self._connection.jetstream.update_stream(stream, subjects=_USUAL_SUBJECTS + self._added)

    async def run(self) -> None:
        while True:
            try:
                if not await self.create_stream():
                    return
                await self._consume()
            except PASSING_ERRORS as error:
                cause = f"cannot sort the stream {UNSORTED}: {str(error) or 'no answer'}"
                self._connection.link.fail(cause, "sorting")
                await self._backoff.wait()

    async def _consume(self) -> None:
        connection, openings = self._connection, self._connection.openings
        config = api.ConsumerConfig(max_ack_pending=1, ack_wait=2 * REQUEST_S)
        await connection.jetstream.add_consumer(UNSORTED, config, durable_name="sorter")
        subscription = await connection.jetstream.pull_subscribe_bind("sorter", UNSORTED)
        try:
            while connection.openings == openings:
                try:
                    (message,) = await subscription.fetch(1, timeout=REQUEST_S)
                except TimeoutError:
                    await subscription.consumer_info()  # A consumer that is gone is as silent as an idle one.
                else:
                    await self._move(message)
                    await message.ack()
                connection.link.recover("sorting")
                self._backoff.reset()
        finally:
            with contextlib.suppress(*PASSING_ERRORS):
                await subscription.unsubscribe()

    async def _move(self, message: Msg) -> None:
        worker, stored, topic = self._worker, message.metadata, _topic_of(message.subject)
        first, *tokens = message.subject.split(".")
        at = stored.timestamp.timestamp()
        is_usual = first == "bearings" and worker.reader.topic_fields(topic) is None
        try:
            bearing = worker.reader.read(message.data, at, None if is_usual else topic)
            if isinstance(bearing, Pose):
                await worker.poses.store(bearing, Stamp(at), SORTER)
                worker.counters.received += 1
                worker.counters.poses += 1
                return
            if is_usual and tokens:
                bearing = addressed(bearing, tokens[0])
        except BearingError as error:
            worker.counters.refuse_message(error, f"subject {message.subject:.80}")
            return
        # With this identifier, the stream stores it once even if a worker dies before it acknowledges.
        headers = {api.Header.MSG_ID.value: f"{at}-{stored.sequence.stream}", SORTED_AT: repr(at)}
        subject = f"bearings.{escape_name(bearing.track)}"
        await self._connection.jetstream.publish(subject, encode_converted(bearing), headers=headers)


def _subjects_of(pattern: TopicPattern) -> list[str]:
    """What the stream must add to hear an MQTT topic, in the server's spelling. Raises `ConfigError`."""
    first, *others = pattern.filter
    is_direct = first == "bearings" and len(others) == 1
    if first in ("+", "estimates") or (is_direct and pattern.text != "bearings/{track}"):
        raise ConfigError(
            f"input.topic: a cluster cannot take {pattern.text!r}. Its first level must be fixed and not "
            "estimates, and the level after bearings is the track unless more follow; change it with "
            + set_option("input.topic", "PATTERN")
        )
    tokens = [{"+": "*", "#": ">", "": "/"}.get(level, level.replace(".", "//")) for level in pattern.filter]
    if first == "bearings":
        return []
    return [".".join(tokens), *([".".join(tokens[:-1])] if tokens[-1] == ">" else [])]


def _topic_of(subject: str) -> str:
    return "/".join("" if token == "/" else token.replace("//", ".") for token in subject.split("."))
