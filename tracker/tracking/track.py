"""One target's track, driven by two verbs: take this bearing; do this much work.

This class chooses each scan's engine and says when a final is due. `admission` refuses bearings, the
`Window` orders and draws them, `estimates` makes the message, and `checkpoint` stores it all.
"""

from typing import Self

import numpy as np

from tracker.config.intake import with_offset
from tracker.config.sources import ConfigLike, as_config
from tracker.filters.model import Array
from tracker.messages import Bearing, Estimate
from tracker.models.grid import grid_of
from tracker.models.measuring import Measurement, measure
from tracker.models.towing import Towing
from tracker.site.snapshot import Snapshot
from tracker.site.view import SiteView
from tracker.tracking.admission import admit
from tracker.tracking.estimates.message import make_estimate, published_offsets
from tracker.tracking.fallback import ENDLESS, FEWEST_PARTICLES, Fallback, Load
from tracker.tracking.protocol import Tracking
from tracker.tracking.scans.scan import Scan
from tracker.tracking.storage import checkpoint
from tracker.tracking.window.window import Window

__all__ = ["Load", "Track"]

_UNLOADED = Load()


class Track(Tracking):
    """It has no I/O and no clock, so the same verbs in the same order give the same bytes.

    Use it from one thread at a time. `threads` only spreads large blocks over cores.
    """

    def __init__(self, name: str = "default", config: ConfigLike = None, *, threads: int = 1) -> None:
        self.name, self.config, self._threads = name, as_config(config), threads
        self._open_window(threads)
        self._fallback, self._finished, self._towing = Fallback(), True, Towing()
        self._site = SiteView()
        self._most_scans = self.config.filter.window + 1  # The oldest is only the others' parent.

    def promise_order(self, fills_levels: bool) -> None:
        """No bearing will be late. If each level is also filled before the next, old ones free memory."""
        self.window.in_order = fills_levels

    def take_site(self, snapshot: Snapshot) -> None:
        """Say which snapshot has corrected the bearings from now on. The same one again costs nothing."""
        if snapshot is not self._site.snapshot:
            self._site.take(snapshot, self.time, self.oldest_time)

    def observe(self, bearing: Bearing, load: Load = _UNLOADED) -> list[Estimate]:
        """Take a bearing, and return the finals that it makes due.

        A late one inside the window is inserted, and the later times are drawn again and published again.
        Raises `BearingError`, and changes nothing, if the bearing cannot be used.
        """
        if not (settings := self.config.sensor(bearing.sensor)).enabled:
            return []
        bearing = with_offset(bearing, settings.clock_offset_s)
        measurements = measure(self._towing.moved(bearing, settings, self._grid), settings, self._grid)
        window, time, finals = self.window, float(bearing.time), []
        is_newest = not window.scans or time > window.scans[-1].time
        moved = admit(self.name, window, measurements[0], time, is_newest)
        self._towing.remember(bearing, settings, self._grid)
        if is_newest:
            finals, index = self.finish(), len(window.scans)
            self._open(time, load)
        else:
            index = window.scan_at(time)
        if moved or len(window.scans) == 1:
            self._anchor(window.scans[index], measurements[0], moved)
        if is_newest and self._site.revised:
            window.forget_errors(self._site.revised)
            self._site.revised = []
        self._site.hear(measurements)
        window.add(index, measurements)
        self._finished = False
        if len(window.scans) > self._most_scans:
            self._trim(finals)
        return finals

    def answer(self) -> None:
        """Draw the newest bearing's first particles. `work`, `estimate` and `finish` do so themselves."""
        self.window.draw()

    def work(self, proposals: float) -> int:
        """Draw whole blocks until there are at least this many proposals or the track rests."""
        return 0 if self._finished or proposals <= 0 else self.window.work(float(proposals))

    def estimate(self) -> Estimate:
        """The provisional estimate at the newest time."""
        return self._in_own_frame(self._newest())

    def _newest(self) -> Estimate:
        if not self.window.scans:
            raise ValueError(f"track {self.name!r} has no estimate before its first bearing")
        self.window.draw()
        return self._estimate(len(self.window.scans) - 1, final=False)

    def estimates(self, changed: bool = False) -> list[Estimate]:
        return [self.estimate()] if self.window.scans else []

    def successor(self) -> Self:
        return type(self)(self.name, self.config, threads=self._threads)

    def finish(self) -> list[Estimate]:
        """The finals still owed. The track then rests until its next bearing."""
        self._finished = True
        return self._publish(len(self.window.scans))

    @property
    def resting(self) -> bool:
        """Whether `work` has nothing to do."""
        return self._finished or (self.window.state.is_current and self.window.state.is_resting)

    @property
    def error(self) -> float:
        """The Monte Carlo error of the position, as a share of its spread. It is 1 until `answer`."""
        return self.window.error if self.window.scans else 0.0

    @property
    def time(self) -> float | None:
        """The newest observation time."""
        return self.window.scans[-1].time if self.window.scans else None

    @property
    def oldest_time(self) -> float:
        """A bearing before this is too late."""
        return self.window.oldest_time

    @property
    def falling_back(self) -> bool:
        """Whether the fallback has taken over from the bank."""
        return self._fallback.reason is not None

    @property
    def first_proposals(self) -> int:
        """How many proposals have gone into first answers, which `work` does not count."""
        return self.window.state.first_proposals

    def limit(self, max_particles: int) -> None:
        """Set the cap for each level, up to the config's, and thin the levels that are above it."""
        self.window.limit(max_particles)

    def thinned(self, particles: int) -> Self:
        """What restoring `checkpoint(particles)` would give. Use it in place of this track."""
        self.window.thin(particles, frees_memory=False)
        return self

    @property
    def memory_bytes(self) -> int:
        return self.window.history.memory_bytes

    @property
    def bytes_per_particle(self) -> int:
        """The most that the window holds for each unit of the cap, with the sensors heard so far."""
        return self.window.bytes_per_particle()

    def cloud(self, count: int, target: str | None = None) -> Array:
        """(count, 2) positions drawn from the newest level, in the frame of the estimate's state."""
        estimate, window = self._newest(), self.window
        offsets = published_offsets(estimate, window.scans[-1], window.cloud(), window.sample(count))
        points = offsets + np.array(estimate.state.planar[:2])
        return self._grid.points(points, estimate.origin) if self._grid else points

    def checkpoint(self, particles: int | None = None) -> bytes:
        """The track as bytes: exact, or thinned to this many particles for each level."""
        self.window.draw()  # Or the bytes would depend on whether anyone had asked for an estimate.
        return checkpoint.dump(
            self.name, self.config, self.window, self._fallback, self._finished, self._towing, self._site,
            particles,
        )  # fmt: skip

    @classmethod
    def restore(cls, data: bytes, config: ConfigLike = None, *, threads: int = 1) -> Self:
        """Carry on from a checkpoint. Under another motion model its window of bearings is tracked afresh."""
        saved = checkpoint.load(data, config := as_config(config))
        track = cls(saved.name, checkpoint.resumed(config, saved.motion), threads=threads)
        if track._grid and saved.scans and saved.reference is None:
            track._open_window(threads, flat=True)
        checkpoint.fill(track.window, saved, track.config)
        track._fallback, track._finished, track._towing = saved.fallback, saved.finished, saved.towing
        track._site = saved.site
        return track

    def _open_window(self, threads: int, *, flat: bool = False) -> None:
        grid = self._grid = grid_of(self.config.input, flat=flat)
        self.window = Window(self.name, grid.with_prior(self.config) if grid else self.config, threads)

    def _anchor(self, scan: Scan, measurement: Measurement, moved: bool) -> None:
        """A geographic track's x and y count from the prior's place, or else from its first sensor."""
        window, prior, scan.restart, scan.moved = self.window, self.window.model.prior, moved, moved
        if measurement.geographic and (moved or window.reference is None):
            window.refer_to(measurement.place)
            if prior is not None and prior.mean.lat is not None and prior.mean.lon is not None:
                window.refer_to((prior.mean.lat, prior.mean.lon))

    def _open(self, time: float, load: Load) -> None:
        settings, window = self.config.filter, self.window
        budget = min(max(int(load.budget or settings.particles), 1), ENDLESS)
        if settings.engine == "simcmc" and settings.fallback != "none":
            self._fallback = self._fallback.after(load, bool(window.scans) and window.cloud().is_collapsed)
            if self._fallback.reason is not None:
                window.open(time, settings.fallback, self._fallback.reason, max(budget, FEWEST_PARTICLES))
                return
        window.open(time, settings.engine, "configured", budget)

    def _trim(self, finals: list[Estimate]) -> None:
        window = self.window
        excess = len(window.scans) - self._most_scans
        if not (excess < window.history.count and window.scans[excess].published):
            finals += self._publish(excess + 1)
        for _ in range(excess):
            window.trim()

    def _publish(self, count: int) -> list[Estimate]:
        """Finals for those of the oldest `count` scans that have none, which always come last."""
        self.window.draw()
        finals, scans, oldest = [], self.window.scans, count
        while oldest and not scans[oldest - 1].published:
            oldest -= 1
        for index in range(oldest, count):
            finals.append(self._in_own_frame(self._estimate(index, final=True)))
            scans[index].published = True
        return finals

    def _estimate(self, index: int, final: bool) -> Estimate:
        window, state = self.window, self.window.state
        scan, cloud, description = window.scans[index], window.published_cloud(index), state.description
        if not (is_described := state.is_described):
            state.list_levels(index)
        levels, names = description.levels.tolist()[-description.level_count :], window.sensors.names
        estimate = make_estimate(
            self.name, scan, cloud, window.reference, names, levels, final, description, is_described
        )
        return self._site.amended(estimate)

    def _in_own_frame(self, estimate: Estimate) -> Estimate:
        return self._grid.publish(estimate) if self._grid else estimate
