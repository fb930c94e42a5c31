"""Run one track over a recording and show its clouds, for the jobs that need more than estimates."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

from tracker.config import Config
from tracker.errors import BearingError
from tracker.messages import Bearing
from tracker.tracking.replay import UNHURRIED, unpaced
from tracker.tracking.track import Track
from tracker.tracking.window.window import Window

Refusal = Callable[[Bearing, BearingError], None]


def by_track(bearings: Iterable[Bearing]) -> dict[str, list[Bearing]]:
    tracks: dict[str, list[Bearing]] = {}
    for bearing in bearings:
        tracks.setdefault(bearing.track, []).append(bearing)
    return tracks


def drawn_windows(
    bearings: list[Bearing],
    config: Config,
    particles: int | None,
    on_refused: Refusal | None,
    threads: int = 1,
) -> Iterator[Window]:
    """The window after each distinct time of one track's bearings, which must be in time order."""
    config = unpaced(config, particles)
    track = Track(bearings[0].track, config, threads=threads)
    track.window.in_order = True
    for time, together in itertools.groupby(bearings, key=lambda bearing: bearing.time):
        for bearing in together:
            try:
                track.observe(bearing, UNHURRIED)
            except BearingError as error:
                if on_refused is None:
                    raise
                on_refused(bearing, error)
        if track.time == time:
            track.work(math.inf)
            track.window.scans[-1].published = True  # Nobody wants the final, so spare the work.
            yield track.window
