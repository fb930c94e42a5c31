"""An output to a broker, which may refuse one track's estimates and take the others'."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal, NamedTuple

from tracker.messages import Estimate
from tracker.service.logs import Throttle
from tracker.service.transports.link import Link
from tracker.service.transports.queued_output import MAX_BACKLOG, Batch, QueuedOutput

_BATCH = 200  # Estimates that share one wait for the broker's answers.
_RETRY_S = 2.0  # A mended access list takes effect soon, and a lasting refusal costs one message a track.
_SHOWN_S = 60.0  # Long enough for a monitor that looks once a minute to see a dropped final.


class Refusal(NamedTuple):
    """Why a broker did not take an estimate. One that is `too_large` is not worth sending again."""

    cause: str
    kind: Literal["denied", "too_large", "unexplained"] = "denied"


Publish = Callable[[Batch], Awaitable[list[Refusal | None]]]
"""Sends a batch, and returns the broker's answer to each estimate. Raises if the connection fails."""


@dataclass
class _Held:
    """A refused track's finals in order, each with its number among all the output's finals."""

    refusal: Refusal
    finals: deque[tuple[int, tuple[Estimate, bytes]]] = field(default_factory=deque)


class BrokerOutput(QueuedOutput):
    """Holds a refused track's finals aside and offers them again, so that the other tracks go on."""

    def __init__(self, name: str, throttle: Throttle) -> None:
        super().__init__(name, throttle)
        self.link = Link(name, "output", is_up=False)
        self.finals = 0
        self._held: dict[str, _Held] = {}
        self._oversized_track: str | None = None
        self._retried_at = 0.0
        self._turn = asyncio.Lock()

    @property
    def owed(self) -> int:
        return max([self.backlog, *(self.finals - held.finals[0][0] for held in self._held.values())])

    def send(self, estimate: Estimate, encoded: bytes) -> None:
        self.finals += estimate.final
        super().send(estimate, encoded)

    async def flush(self) -> None:
        await super().flush()
        if count := sum(len(held.finals) for held in self._held.values()):
            message = f"{self.name} has not taken {count} final estimates: {self.link.fault}"
            self._throttle.warn("unsent", message, output=self.name, count=count)

    async def publish_with(self, publish: Publish) -> None:
        """Publish until the connection fails."""

        async def write(batch: Batch) -> None:
            first = self.finals - self.backlog
            async with self._turn:
                await self._write(batch, first, publish)

        async with asyncio.TaskGroup() as group:
            group.create_task(self.forward(write, _BATCH))
            while True:
                await asyncio.sleep(self._retried_at + _RETRY_S - time.monotonic())
                self._retried_at = time.monotonic()
                async with self._turn:
                    await self._offer_again(publish)

    async def _write(self, batch: Batch, number: int, publish: Publish) -> None:
        is_free = [estimate.track not in self._held for estimate, _ in batch]
        answers = iter(await publish([item for item, free in zip(batch, is_free, strict=True) if free]))
        for item, was_sent in zip(batch, is_free, strict=True):
            track, refusal = item[0].track, next(answers) if was_sent else None
            if not item[0].final:
                continue
            if track not in self._held and refusal and refusal.kind != "too_large":
                self._held[track] = _Held(refusal)
            if track in self._held:  # Even if it was taken: it must not come before those that it replaces.
                self._held[track].finals.append((number, item))
            else:
                self._settle(track, refusal)
            number += 1
        self._review()

    async def _offer_again(self, publish: Publish) -> None:
        """Try one final of each held track, and send the rest of those that the broker now takes."""
        tracks = dict(self._held)
        # Where the broker gave no reason, it may be the size, which the smallest final is likeliest to pass.
        trials = [
            min((item for _, item in held.finals), key=lambda item: len(item[1]))
            if held.refusal.kind == "unexplained"
            else held.finals[0][1]
            for held in tracks.values()
        ]
        answers = await publish(trials) if trials else []
        for (track, held), trial, answer in zip(tracks.items(), trials, answers, strict=True):
            is_open = answer is None or answer.kind == "too_large"
            if trial is held.finals[0][1]:
                self._release(track, held, [answer])
            while is_open and self._held.get(track) is held:
                batch = [item for _, item in islice(held.finals, _BATCH)]
                is_open = self._release(track, held, await publish(batch))
        self._review()

    def _release(self, track: str, held: _Held, answers: list[Refusal | None]) -> bool:
        """Let go of the first held finals, up to one that is refused again. True if none is."""
        for refusal in answers:
            if refusal and refusal.kind != "too_large":
                held.refusal = refusal
                return False
            held.finals.popleft()
            self._settle(track, refusal)
        if not held.finals:
            self._held.pop(track, None)
        return True

    def _settle(self, track: str, too_large: Refusal | None) -> None:
        if too_large:
            self.dropped += 1
            self._oversized_track = track
            self.link.fail(f"final estimates are dropped: {too_large.cause}", "sending every size", _SHOWN_S)
        elif track == self._oversized_track:
            self.link.recover("sending every size")

    def _review(self) -> None:
        """Bound what is held, as the journal keeps every final since the oldest, and show the state."""
        for track, held in list(self._held.items()):
            while held.finals and held.finals[0][0] < self.finals - MAX_BACKLOG:
                held.finals.popleft()
                self.dropped += 1
                message = f"{self.name} still refuses track {track!r}: dropped a final estimate"
                self._throttle.warn("dropped", message, output=self.name)
            if not held.finals:
                del self._held[track]
        if self._held:
            self.link.fail(next(iter(self._held.values())).refusal.cause, "publishing")
        else:
            self.link.recover("publishing")
