"""Estimates to an MQTT broker, each on its track's topic."""

import asyncio
import time
from functools import partial

from tracker.service.logs import Throttle
from tracker.service.transports.broker_output import BrokerOutput, Refusal
from tracker.service.transports.mqtt.session import Session
from tracker.service.transports.queued_output import Batch
from tracker.service.transports.urls import Url, escape_name, require_plain_topic

_ANSWER_S = 60.0  # Twice the default keepalive, which notices a dead connection first.
_STRIKES = 3  # Once in a batch and twice alone. A passing outage does not pick the same message so often.
_LIMIT_KEPT_S = 60.0  # Finding a limit costs three connections, and it may be raised at any time.


class MqttOutput(BrokerOutput):
    """A broker that cannot say why it refuses a message hangs up, so this also finds the one to blame."""

    def __init__(self, url: Url, throttle: Throttle) -> None:
        require_plain_topic(url)
        super().__init__(str(url), throttle)
        self.topic = url.path.removesuffix("/")
        self._strikes: dict[bytes, int] = {}  # Connections that ended with the message unanswered.
        self._answers: dict[bytes, Refusal | None] = {}  # Of batches that are not yet answered in full.
        self._largest_taken = 0
        self._fatal_size, self._fatal_until = 0, 0.0

    @property
    def has_suspect(self) -> bool:
        """Whether the last connection may have ended because of a message."""
        return bool(self._strikes)

    async def publish_on(self, session: Session) -> None:
        await self.publish_with(partial(self._publish, session))

    async def _publish(self, session: Session, batch: Batch) -> list[Refusal | None]:
        waiting = [item for item in batch if item[1] not in self._answers]
        is_suspect = any(encoded in self._strikes for _, encoded in waiting)
        for part in [[item] for item in waiting] if is_suspect else [waiting]:
            await self._send(session, part)
        answers = [self._answers[encoded] for _, encoded in batch]
        for _, encoded in batch:
            self._answers.pop(encoded, None)
        return answers

    async def _send(self, session: Session, batch: Batch) -> None:
        sent = []
        for estimate, encoded in batch:
            topic = f"{self.topic}/{escape_name(estimate.track)}"
            if refusal := self._foreseen(session, topic, encoded):
                self._answer(encoded, refusal)
            else:
                sent.append((topic, encoded, session.publish(topic, encoded)))
                self._strikes[encoded] = self._strikes.get(encoded, 0) + 1
        async with asyncio.timeout(_ANSWER_S):
            for topic, encoded, answer in sent:
                if (reason := await answer).is_failure:
                    self._answer(encoded, Refusal(f"the broker refuses estimates on {topic}: {reason}"))
                else:
                    self._answer(encoded, None)
                    self._largest_taken = max(self._largest_taken, len(topic) + len(encoded))

    def _answer(self, encoded: bytes, refusal: Refusal | None) -> None:
        self._strikes.pop(encoded, None)
        self._answers[encoded] = refusal

    def _foreseen(self, session: Session, topic: str, encoded: bytes) -> Refusal | None:
        """The refusal of a message that would end the connection."""
        if not session.terms.allows(topic, encoded):
            cause = f"they exceed the broker's packet limit of {session.terms.packet_bytes:,} bytes"
            return Refusal(cause, "too_large")
        size, now = len(topic) + len(encoded), time.monotonic()
        if self._strikes.get(encoded, 0) >= _STRIKES:
            if not 0 < self._largest_taken < size:
                cause = f"the broker hangs up at estimates on {topic}; see its access list and packet limit"
                return Refusal(cause, "unexplained")
            self._fatal_size, self._fatal_until = size, now + _LIMIT_KEPT_S
        if now < self._fatal_until and size >= self._fatal_size:
            cause = f"the broker hangs up at {self._fatal_size:,} bytes, which must exceed its packet limit"
            return Refusal(cause, "too_large")
        return None
