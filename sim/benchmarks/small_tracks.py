"""Many small tracks in this process, shared out among threads, with no daemon around them."""

import time
from concurrent.futures import ThreadPoolExecutor

from sim.benchmarks.traffic import TRACKS
from sim.scenarios import stations
from tracker.config import Config
from tracker.messages import Bearing
from tracker.tracking.batch import Batch
from tracker.tracking.replay import UNHURRIED, unpaced
from tracker.tracking.track import Track


class SmallTracks:
    """Tracks that each draw `particles` for each bearing, and build its final estimate."""

    def __init__(self, config: Config, particles: int, length: int) -> None:
        config = unpaced(config, particles)
        self._bearings: dict[str, list[Bearing]] = {}
        for bearing in reversed(
            stations(1, tracks=TRACKS, rate=20.0, length=length, together=False).bearings
        ):
            self._bearings.setdefault(bearing.track, []).append(bearing)
        self._tracks = [Track(name, config) for name in self._bearings]
        self.drawn = 0  # The particles in the latest final.

    def per_second(self, steps: int, threads: int) -> float:
        """Give each track its next bearings, and time that."""
        shares = [self._tracks[index::threads] for index in range(threads)]
        with ThreadPoolExecutor(threads) as pool:
            started = time.perf_counter()
            list(pool.map(self._advance, shares, [steps] * threads))
            return steps * TRACKS / (time.perf_counter() - started)

    def _advance(self, tracks: list[Track], steps: int) -> None:
        batch = Batch(tracks)
        for _ in range(steps):
            for track in tracks:
                track.observe(self._bearings[track.name].pop(), UNHURRIED)
            batch.run()
            for track in tracks:
                self.drawn = track.finish()[-1].particles
