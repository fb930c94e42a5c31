"""What a view sees of a running service."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import msgspec
import numpy as np

from tracker.messages import Estimate
from tracker.service.monitoring.standing import Standing

if TYPE_CHECKING:
    from aiohttp.web import Application

ExtendApp = Callable[["Application", "RunningService"], None]
"""Adds a view's routes to the service's HTTP server."""
Subscriber = Callable[[Estimate, bytes], None]


class SensorHealth(msgspec.Struct):
    """One sensor on one track. `age_s` counts from its last arrival; `lost` covers all its tracks."""

    sensor: str
    time: float | None = None
    bearing_deg: float | None = None
    age_s: float = 0.0
    accepted: int = 0
    late: int = 0
    lost: int = 0
    refused: dict[str, int] = msgspec.field(default_factory=dict)


class Health(msgspec.Struct):
    """Counts since the start. `late` bearings revised a track; `inputs` says which are connected.

    `faults` says why, for each input or output that does not work, as `{"output URL": cause}`.
    """

    ready: bool
    inputs: dict[str, bool]
    tracks: int
    queued: int
    accepted: int
    late: int
    refused: dict[str, int]
    sensors: list[SensorHealth]
    faults: dict[str, str] = msgspec.field(default_factory=dict)
    standing: list[Standing] = msgspec.field(default_factory=list)  # Of sensors that are not simply well.


class RunningService(Protocol):
    """A stream of estimates. Call every method on the service's event loop."""

    def subscribe(self, subscriber: Subscriber) -> Callable[[], None]:
        """Call `subscriber(estimate, its JSON)` for every estimate. Returns the way to stop that."""

    async def cloud(self, track: str, count: int) -> np.ndarray | None:
        """Positions of shape (count, 2) from the track's newest level, if the track is held here."""

    def health(self, track: str | None = None) -> Health:
        """The counts, with the sensors of the named track."""
